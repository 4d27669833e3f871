"""Stand-ins for a GPU: fake tensors that expose host reads, and a counter of operations."""

from collections import Counter

import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

from torchbsum.core._iterate import Iterate
from torchbsum.core._step._method import Method
from torchbsum.core._step._step import step
from torchbsum.cp._run import blocks_of

# Operations that make the host wait for a CUDA device.
SYNCHRONISING = {
    "_linalg_check_errors",
    "_linalg_eigh",
    "_linalg_svd",
    "_local_scalar_dense",
    "_unique2",
    "equal",
    "is_nonzero",
    "item",
    "linalg_lstsq",
    "linalg_pinv",
    "masked_select",
    "nonzero",
}


def fake_device():
    """Inside this context, tensors on "meta" raise on a host read and on meeting a CPU tensor."""
    return FakeTensorMode(allow_non_fake_inputs=True)


def exact_step(model, members):
    """A function that steps a CP model's problem with the exact loss, as only a run asks for it."""
    problem = model._holder.whole.with_exact_loss(members)
    method = Method(blocks_of(problem), problem.preset.rule, extrapolate=problem.preset.extrapolate)
    at = Iterate(factor.detach() for factor in model.factors)
    return torch.no_grad()(lambda: step(problem, method, at, {}).objective)


class Operations(TorchDispatchMode):
    """Counts the tensor operations run inside the context, by name."""

    def __init__(self):
        super().__init__()
        self.counts = Counter()
        self.sizes = []
        """For each operation, its name and the entries of its largest argument."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.counts[func.overloadpacket.__name__] += 1
        entries = [arg.numel() for arg in args if hasattr(arg, "numel")]
        self.sizes.append((func.overloadpacket.__name__, max(entries, default=0)))
        return func(*args, **(kwargs or {}))

    @property
    def total(self):
        return self.counts.total()

    @property
    def syncs(self):
        return sum(count for name, count in self.counts.items() if name in SYNCHRONISING)
