"""The engine as a new model meets it: a pure step, cached work, observers and stored formats."""

import numpy as np
import pytest
import torch
from support.least_squares import randn
from torch.testing import assert_close

from torchbsum._boundary._stored import Format
from torchbsum.core._iterate import Evaluation, Iterate
from torchbsum.core._protocol import Block, Bound, Problem
from torchbsum.core._result import STOPPED
from torchbsum.core._run._checkpoint import Checkpoint
from torchbsum.core._run._loop import Observer, run
from torchbsum.core._run._stopping import Stopping
from torchbsum.core._step._method import Method
from torchbsum.core._step._step import step


class RankOne(Problem):
    """‖X − u vᵀ‖², from several starts."""

    batch_dims = 1

    def __init__(self, x):
        self.x = x

    def evaluate(self, at):
        u, v = at.values
        return Evaluation((self.x - u[:, :, None] * v[:, None]).square().sum((1, 2)))

    def fingerprint(self):
        return 0


class Exact(Bound):
    has_value = False

    def propose(self):
        (slot,) = self.update.block.slots
        x = self.update.sweep.problem.x
        other = self.update.at.values[1 - slot]
        return (other @ (x if slot else x.T) / other.square().sum(1, keepdim=True),)


BLOCKS = [Block.of(0, Exact), Block.of(1, Exact)]
OPTIONS = [{}, {"extrapolate": True}, {"rule": "greedy"}, {"line_search": True}]
X = randn(5, 4)
START = (randn(3, 5, seed=1), randn(3, 4, seed=2))


@pytest.mark.parametrize("options", OPTIONS)
def test_a_model_needs_only_a_loss_and_a_minimiser(options):
    end = run(RankOne(X), START, Method(BLOCKS, **options), Stopping(500, 1e-13), wave_size=[2])
    assert_close(end.objective, torch.linalg.svdvals(X)[1:].square().sum().expand(3))
    assert_close(RankOne(X).loss(end.values), end.objective)


@pytest.mark.parametrize("options", OPTIONS)
def test_a_step_changes_nothing_that_it_is_given(options):
    problem = RankOne(X)
    method = Method(BLOCKS, **options)
    at, memory, *_ = step(problem, method, Iterate(START), {})
    copies = [x.clone() for x in (*at.values, *memory.values())]
    first, second = (step(problem, method, at, memory) for _ in range(2))
    assert_close([*at.values, *memory.values()], copies, rtol=0, atol=0)
    assert_close((first.at.values, first.memory), (second.at.values, second.memory), rtol=0, atol=0)
    assert (at.step, first.at.step) == (1, 2)


@pytest.mark.parametrize("extrapolate", [False, True])
def test_autograd_passes_through_steps(extrapolate):
    def three_steps(x, u, v):
        at, memory = Iterate((u, v)), {}
        for _ in range(3):
            at, memory, *_ = step(RankOne(x), Method(BLOCKS, extrapolate=extrapolate), at, memory)
        return at.values

    assert torch.autograd.gradcheck(three_steps, [x.clone().requires_grad_() for x in (X, *START)])


def test_an_iterate_hands_on_only_the_work_that_is_still_valid():
    at = Iterate(START)
    for key, slots in {"u": [0], "v": [1], "both": [0, 1]}.items():
        at.remember(key, slots, str.upper, key)
    moved = at.moved([0], [2 * START[0]])
    assert [moved.recall(key) for key in ("u", "v", "both")] == [None, "V", None]
    assert at.recall("both") == "BOTH" and at.values[0] is START[0]


def test_an_observer_can_stop_some_members():
    class StopSecond(Observer):
        def after_step(self, run):
            if run.step == 2:
                run.end(STOPPED, np.array([1]))

    method = Method(BLOCKS, extrapolate=True)
    end = run(RankOne(X), START, method, Stopping(5, 0), [StopSecond()])
    short, long = (run(RankOne(X), START, method, Stopping(steps, 0)) for steps in (2, 5))
    assert end.n_iter.tolist() == [5, 2, 5]
    assert_close(
        end.values[0], torch.stack([long.values[0][0], short.values[0][1], long.values[0][2]])
    )


def resumed(path, stored_as, steps, **options):
    checkpoint = Checkpoint(path, stored_as)
    checkpoint.belongs_to(options, {}, {"new": "plain"})
    return run(RankOne(X), START, Method(BLOCKS), Stopping(steps, 0), [checkpoint])


def test_an_option_that_a_checkpoint_lacks_means_its_default(tmp_path):
    path = tmp_path / "run.pt"
    first = resumed(path, Format("toy"), 2, old=1)
    with pytest.raises(ValueError, match="new='plain', not 'fancy'"):
        resumed(path, Format("toy"), 4, old=1, new="fancy")
    with pytest.raises(ValueError, match="has taken 2 steps"):
        resumed(path, Format("toy"), 1, old=1, new="plain")
    assert torch.equal(
        resumed(path, Format("toy"), 4, old=1, new="plain").history[:, :2], first.history
    )
    with pytest.raises(ValueError, match="new='plain', not None"):
        resumed(path, Format("toy"), 4, old=1)


def test_migrations_bring_each_older_version_up_to_date(tmp_path):
    migrations = (lambda r: {"b": r["a"] + 1}, lambda r: {"c": 10 * r["b"]})
    formats = [Format("toy", migrations[:count]) for count in range(3)]
    for stored_as, contents in zip(formats, [{"a": 1}, {"b": 2}, {"c": 20}], strict=True):
        stored_as.write(tmp_path / "file", contents)
        assert formats[-1].read("path", tmp_path / "file", "")["c"] == 20
    with pytest.raises(ValueError, match=r"version 3.*upgrade torchbsum"):
        formats[1].read("path", tmp_path / "file", "")
