"""The engine's run, with what TensorLy does between iterations: print, call back, orthogonalise."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from .._boundary._warnings import warn
from ..core._closure._problem import Point
from ..core._result import Progress, Result
from ..core._run._ledger import CONVERGED, INTERRUPTED, MAX_ITER, NON_FINITE, STOPPED
from ..core._run._loop import Run
from ..core._run._progress import Bar
from ..cp import Model
from ..cp._decompose import run_of
from ..cp._methods import METHODS, Method
from ._stopping import ErrorChange


@dataclass
class Watched:
    """A model's run as TensorLy's users see it: through the start with the lowest objective.

    Attributes:
        tell: Passes factors and their error to the user, and returns whether to stop.
    """

    model: Model
    tol: float
    criterion: str
    verbose: int
    tell: Callable[[Sequence[Tensor], float], bool] | None
    _iterations: int = 0
    _error: float | None = None

    def finish(self, steps: int, orthogonalised: int, extrapolate: bool) -> tuple[int, Tensor]:
        """The best start and its errors. The first `orthogonalised` steps are plain ALS."""
        model, results = self.model, []
        method = model._method._replace(extrapolate=model._method.extrapolate or extrapolate)
        if method.relative and len(model._modes.free) == 1:  # one solve is then the answer
            method = method._replace(lambda0=0.0, lambda1=0.0)
        if steps and method.relative and not model._modes.proxes:
            model._rescale()
        if self.tell is not None:
            self.tell([f[0] for f in model.factors], float(model._report(model.loss())[0]))
        if plain := min(orthogonalised, steps):
            results.append(self._run(METHODS["als"], plain, orthogonalise=True))
        if not results or _can_go_on(results[0]):
            results.append(self._run(method, steps - plain, resumed=plain > 0))
        return self._conclude(results)

    def _run(
        self, method: Method, steps: int, *, orthogonalise: bool = False, resumed: bool = False
    ) -> Result:
        self.model._method = method
        self.model._select(None)
        run = run_of(self.model, ErrorChange(steps, self.tol, self.criterion, resumed), Bar(False))
        if self.verbose or self.tell is not None:
            run.callback = partial(self._after_step, run)
        if orthogonalise:
            point, count = run.point, len(self.model._modes.free)
            run.opt.register_step_pre_hook(lambda *_: _orthogonalise(point, count))
            run.ledger.monotone = False
        result = run.finish()
        run.callback = None  # it refers to the run, which would keep the tensor alive
        if (result._codes == INTERRUPTED).any():  # a `CPTensor` could not say that it is unfinished
            raise KeyboardInterrupt
        return result

    @torch.no_grad()
    def _after_step(self, run: Run, progress: Progress) -> bool:
        self._iterations += 1
        best = int(run.ledger.objective.argmin())
        before, self._error = self._error, float(run.ledger.value[best])
        if self.verbose:
            line = f"iteration {self._iterations}, reconstruction error: {self._error}"
            print(line if before is None else f"{line}, decrease = {before - self._error}")
        if self.verbose > 1:
            for start, objective in enumerate(run.ledger.objective):
                print(f"  start {start}: error {progress.value[start]}, objective {objective}")
        if self.tell is None:
            return False
        run.members.save()
        whole = dict(zip(run.members.params, run.members.store, strict=True))
        return self.tell([whole[factor][best] for factor in self.model.factors], self._error)

    def _conclude(self, results: Sequence[Result]) -> tuple[int, Tensor]:
        last = results[-1]
        best = int(last.objective.nan_to_num(torch.inf, torch.inf).argmin())
        errors = torch.cat([result.history[best, : result.n_iter[best]] for result in results])
        if last._codes[best] == NON_FINITE:
            warn(
                "the fit overflowed and stopped at its last finite point; "
                "give an init of about the tensor's scale, or use float64"
            )
        if self.verbose:
            ending = "converged" if last._codes[best] == CONVERGED else "stopped"
            print(f"PARAFAC {ending} after {len(errors)} iterations")
        return best, errors


def _can_go_on(result: Result) -> bool:
    return bool((result._codes == MAX_ITER).any() and not (result._codes == STOPPED).any())


def _orthogonalise(point: Point, count: int) -> None:
    """Replace each of the first `count` parameters (S, I, R) that is tall enough by its Q.

    The first is about to be solved for. It becomes 0, lest its scale reach the missing entries.
    """
    first, *rest = point.values[:count]
    rest = [torch.linalg.qr(f).Q if f.shape[-2] >= f.shape[-1] else f for f in rest]
    point.move(range(count), [torch.zeros_like(first), *rest])
