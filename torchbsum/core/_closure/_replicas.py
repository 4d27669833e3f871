"""The processes that hold copies of the parameters under `DistributedDataParallel`."""

from collections.abc import Callable, Sequence
from typing import Any, cast

import torch
import torch.distributed as dist
from torch import Tensor
from torch.nn.parallel import DistributedDataParallel

Wrappers = list[DistributedDataParallel]


class Replicas:
    """Each rank has its own loss, and together they minimise the mean.

    Every number that a step decides by is averaged first. So all ranks take the same decisions,
    call the closure equally often, and meet in the same exchanges.
    """

    def __init__(self, wrappers: Wrappers) -> None:
        self.wrappers = wrappers
        self.group = wrappers[0].process_group

    def mean(self, x: Tensor) -> Tensor:
        """The mean over the ranks. Autograd sees this rank's own term, at its full size."""
        total = x.detach().resolve_conj().clone(memory_format=torch.contiguous_format)
        dist.all_reduce(total, group=self.group)
        mean = total / dist.get_world_size(self.group)
        return mean + (x - x.detach()).nan_to_num(0, 0, 0) if x.requires_grad else mean

    def averaged_by_backward(self) -> set[Tensor]:
        """The parameters whose `.grad` the wrappers have averaged, as they do outside `no_sync`."""
        return {
            p
            for wrapper in self.wrappers
            if wrapper.require_forward_param_sync
            for name, p in wrapper.module.named_parameters()
            if name not in wrapper.parameters_to_ignore
        }

    def first(self, value: Any) -> Any:
        """The first rank's value."""
        values = [value]
        dist.broadcast_object_list(values, group=self.group, group_src=0)
        return values[0]

    def differ(self, values: Sequence[Tensor]) -> bool:
        """Whether the ranks hold different values, by a checksum of their bytes."""
        sums = torch.stack([_checksum(value) for value in values])
        extremes = torch.stack([sums, -sums])
        dist.all_reduce(extremes, dist.ReduceOp.MAX, self.group)
        return bool(extremes.sum(0).any())


def wrappers_in(call: Callable[[], Any], params: Sequence[Tensor]) -> Wrappers | None:
    """Those around some of these parameters that the call runs. None if it fails before any.

    A parameter does not know its wrapper. And a process group alone means nothing, since each
    rank may be solving a problem of its own.
    """
    ours = set(params)
    found: Wrappers = []

    def note(module: torch.nn.Module, _: Any) -> None:
        # The active one is that of a direct call of `forward`, and torch has no public getter.
        wrapper = DistributedDataParallel._get_active_ddp_module() or module  # noqa: SLF001
        is_new = isinstance(wrapper, DistributedDataParallel) and wrapper not in found
        if is_new and not ours.isdisjoint(wrapper.parameters()):
            found.append(cast(DistributedDataParallel, wrapper))

    try:
        with torch.nn.modules.module.register_module_forward_pre_hook(note):
            call()
    except Exception:  # a start may lie outside the domain; any other error recurs in the step
        return found or None
    return found


def _checksum(x: Tensor) -> Tensor:
    """Integers add up alike in any order, and the weights tell permutations apart."""
    words = x.detach().resolve_conj().flatten().contiguous().view(torch.int16)
    weights = torch.arange(1, len(words) + 1, dtype=torch.int32, device=x.device)
    return weights.mul_(words).sum()
