"""From the user's options to a problem and its starts."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from torch import Tensor

from .._boundary import _arguments
from .._boundary._arrays import is_distributed
from .._tensor._dense import Dense
from .._tensor._entries import is_sparse
from .._tensor._interface import Workload
from .._tensor._memory import budget, parse_limit, survey
from .._tensor._open import open_data
from .._tensor._range import double
from .._tensor._singular import sketch_bytes
from ._problem import Residual
from ._ranks import Ranks, core_shape, others
from ._starts import Init, draw_starts

# Copies of the core, of every start and of each in hand; and in double precision, of the largest
# projection and of the Gram matrix of its shorter side.
CORE_COPIES = 5
PROJECTION_COPIES = 4
GRAM_COPIES = 4


class Setup(NamedTuple):
    problem: Residual
    values: list[Tensor]
    fixed: dict[int, Tensor]
    """The factors of the modes that are not fitted, as the user gave them."""


def open_dense(x: Any, options: Mapping[str, Any]) -> Dense:
    if is_sparse(x) or is_distributed(x):
        raise TypeError(
            "Tucker decomposition needs a dense x in one process; "
            "convert a sparse one, as x.to_dense() does in torch, or pass a DTensor's full_tensor()"
        )
    data = open_data(x, options["mask"], options["batch_dims"], options["device"])
    assert isinstance(data, Dense)
    return data


def set_up(data: Dense, ranks: Ranks, init: Init, options: Mapping[str, Any]) -> Setup:
    """Check the options that describe the model, and only then read the data."""
    starts = _arguments.integer("n_starts", options["n_starts"], 1)
    rng = _arguments.generator(options["seed"])
    limit = parse_limit(options["memory_limit"])
    fixed = _arguments.modes("fixed_modes", options["fixed_modes"], len(data.shape))
    if fixed and not (init.factors and set(fixed) < set(ranks)):
        raise ValueError(
            f"fixed_modes={options['fixed_modes']!r} needs an init with their factors, and has to "
            f"be some but not all of the modes {tuple(ranks)}"
        )
    work = _workload(data, ranks, starts)
    scratch = sketch_bytes(data, work.rank) if init.svd else 0
    read = data if hasattr(data, "squared_norm") else survey(data, work, limit, scratch)
    assert isinstance(read, Dense)
    problem = Residual(read, list(ranks), budget(read, work, limit, scratch), starts)
    given = {mode: f for mode, f in zip(ranks, init.factors, strict=False) if mode in fixed}
    return Setup(problem, draw_starts(init, problem, ranks, fixed, rng), given)


def _workload(data: Dense, ranks: Ranks, starts: int) -> Workload:
    itemsize = double(data.dtype).itemsize
    core = CORE_COPIES * math.prod(core_shape(ranks, data.shape)) * itemsize
    sides = [(data.shape[mode], others(ranks, data.shape, mode)) for mode in ranks]
    update = max(PROJECTION_COPIES * a * b + GRAM_COPIES * min(a, b) ** 2 for a, b in sides)
    work = Workload(max(ranks.values()), starts, data.tensors, modes=(), carry=False, limit=0)
    return work._replace(stored=core, working=core + update * itemsize)
