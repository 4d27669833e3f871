"""A run that is broken off and resumed ends exactly where an unbroken one does."""

import contextlib
import errno
import itertools
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
import torch
from support.textbook_cp import low_rank, random_factors

from torchbsum import cp, prox
from torchbsum.core._run import _checkpoint
from torchbsum.core._run._ledger import Ledger
from torchbsum.core._run._members import Wave
from torchbsum.cp import _starts

SHAPE = (9, 8, 7)
X = low_rank(SHAPE, 3, noise=0.05)
RANDOM = np.random.default_rng(0).random(SHAPE)
BIG = np.abs(low_rank((30, 40, 50), 3, noise=0.2))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.pt"


def assert_identical(fit, expected):
    ours, theirs = (
        [f.weights, f.factors, f.error, f.history, f.n_iter] for f in (fit.starts, expected.starts)
    )
    torch.testing.assert_close(ours, theirs, rtol=0, atol=0)
    np.testing.assert_array_equal(fit.starts.status, expected.starts.status)


def stop_after(count):
    calls = itertools.count(1)
    return lambda _: next(calls) >= count


def in_pieces(x, rank, path, steps, **options):
    """Stop and resume every few steps. Returns the fit and how many calls it took."""
    for calls in itertools.count(1):
        fit = cp.decompose(x, rank, checkpoint=path, callback=stop_after(steps), **options)
        if "stopped" not in fit.starts.status:
            return fit, calls


def least_limit(x, rank, **options):
    with pytest.raises(ValueError, match="too small") as refusal:
        cp.decompose(x, rank, memory_limit=1, **options)
    return int(re.search(r"\((\d+) bytes", str(refusal.value))[1])


def one_hole(x):
    x = x.copy()
    x[1, 2, 3] = np.nan
    return x


CASES = {
    **{m: (X, {"method": m}) for m in ["accelerated", "als", "proximal", "adaptive", "mbi"]},
    "misum": (X, {"method": "misum"}),
    "exact float32": (low_rank(SHAPE, 3).astype(np.float32), {"tol": None, "n_starts": 9}),
    "exact float32, adaptive": (
        low_rank(SHAPE, 3).astype(np.float32),
        {"tol": None, "method": "adaptive", "n_starts": 9},
    ),
    "complex": (low_rank(SHAPE, 3, noise=0.05, is_complex=True).astype(np.complex64), {}),
    "order 4": (low_rank((5, 6, 4, 5), 3, noise=0.05), {"method": "als"}),
    "svd": (X, {"init": "svd", "n_starts": 1}),
    "given start": (X, {"init": random_factors(SHAPE, 3), "fixed_modes": [1]}),
    "mask": (X, {"mask": RANDOM > 0.4}),
    "imputed": (one_hole(X), {"method": "adaptive", "tol": 0, "max_iter": 12}),
    "non-negative": (np.abs(X), {"constraints": prox.NonNegative()}),
    "penalties": (X, {"constraints": {0: prox.L1(0.1), 2: prox.L2Ball(2.0)}, "max_iter": 8}),
    "batch": (np.stack([X, X**2, X[::-1]]), {"batch_dims": 1, "n_starts": 2}),
    "target": (X, {"target_error": 0.1}),
    "sparse": (torch.tensor(X * (RANDOM > 0.5)).to_sparse(), {}),
}


@pytest.mark.parametrize("case", CASES)
def test_resuming_after_every_step_changes_no_bit(case, path, device):
    x, options = CASES[case]
    options = {"n_starts": 4, "seed": 0, "max_iter": 24, "tol": 1e-2, "device": device, **options}
    fit, calls = in_pieces(x, 3, path, 1, **options)
    assert calls >= fit.starts.n_iter.max() > 2
    assert_identical(fit, cp.decompose(x, 3, **options))


@pytest.mark.parametrize("method", ["accelerated", "als"])
def test_a_higher_max_iter_continues_every_wave(method, path, device):
    options = {"n_starts": 5, "seed": 1, "tol": 1e-2, "method": method, "device": device}
    options["memory_limit"] = least_limit(BIG, 3, **options)
    short = cp.decompose(BIG, 3, max_iter=2, checkpoint=path, **options)
    assert set(short.starts.status) == {"max_iter"}
    fit, calls = in_pieces(BIG, 3, path, 4, max_iter=9, **options)
    assert calls > 2
    assert_identical(fit, cp.decompose(BIG, 3, max_iter=9, **options))


def test_a_lower_memory_limit_resumes_in_smaller_waves(path, device):
    options = {"n_starts": 4, "seed": 0, "max_iter": 5, "tol": 0, "device": device}
    cp.decompose(BIG, 3, checkpoint=path, callback=stop_after(3), **options)
    steps, limit = [], least_limit(BIG, 3, **options)
    fit = cp.decompose(
        BIG, 3, checkpoint=path, memory_limit=limit, callback=steps.append, **options
    )
    assert [progress.step for progress in steps] == [4, 5] * 4
    expected = cp.decompose(BIG, 3, **options)
    torch.testing.assert_close(fit.starts.history, expected.starts.history)


def test_without_a_seed_the_starts_come_from_the_file(path, device):
    options = {"n_starts": 3, "max_iter": 4, "device": device}
    options["memory_limit"] = least_limit(BIG, 3, **options)
    early = path.with_name("early.pt")

    def keep_first_save(_):
        if not early.exists():
            shutil.copy(path, early)

    unbroken = cp.decompose(BIG, 3, checkpoint=path, callback=keep_first_save, **options)
    assert_identical(cp.decompose(BIG, 3, checkpoint=early, **options), unbroken)


@pytest.mark.parametrize(
    ("owner", "name", "call"),
    [(torch, "cholesky_solve", 30), (Wave, "shrunk", 1), (Wave, "ids", 5), (os, "replace", 1)],
)
def test_ctrl_c_anywhere_saves_the_last_whole_step(owner, name, call, path, monkeypatch, device):
    options = {"n_starts": 6, "seed": 0, "tol": 1e-2, "device": device, "fused": False}
    calls, original = itertools.count(1), getattr(owner, name)

    def interrupted(*args, **kwargs):
        if next(calls) == call:
            raise KeyboardInterrupt
        return original(*args, **kwargs)

    monkeypatch.setattr(owner, name, interrupted)
    broken = cp.decompose(X, 3, checkpoint=path, callback=lambda _: None, **options)  # no bursts
    assert "interrupted" in broken.starts.status and os.listdir(path.parent) == [path.name]
    steps, taken = [], int(broken.starts.n_iter.max())
    fit = cp.decompose(X, 3, checkpoint=path, callback=steps.append, **options)
    assert steps[0].step in (taken, taken + 1)
    assert_identical(fit, cp.decompose(X, 3, **options))


def test_an_error_in_the_callback_loses_nothing(path, device):
    options = {"seed": 0, "max_iter": 6, "tol": 0, "checkpoint": path, "device": device}
    with pytest.raises(ZeroDivisionError):
        cp.decompose(X, 3, callback=lambda progress: 0 / (4 - progress.step), **options)
    steps = []
    cp.decompose(X, 3, callback=steps.append, **options)
    assert [progress.step for progress in steps] == [5, 6]


CHILD = """
import sys, numpy as np
from torchbsum import cp
from torchbsum.core._run import _checkpoint

_checkpoint.LEAST_PAUSE_SECONDS = _checkpoint.MOST_PAUSE_SECONDS = _checkpoint.WORK_PER_SAVE = 0
cp.decompose(np.load(sys.argv[1]), 3, n_starts=4, seed=0, tol=0, max_iter=10**6, device=sys.argv[3],
             checkpoint=sys.argv[2], callback=lambda p: print(p.step, flush=True))
"""


def test_a_killed_process_is_resumed(path, device):
    np.save(data := path.with_name("x.npy"), X)
    command = [sys.executable, "-c", CHILD, data, path, str(device)]
    root = Path(cp.__file__).parents[2]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, cwd=root) as child:
        try:
            assert "10\n" in child.stdout
        finally:
            child.kill()
    taken = len(torch.load(path, weights_only=True)["run"]["history"])
    steps, options = [], {"n_starts": 4, "seed": 0, "tol": 0, "max_iter": taken + 10}
    fit = cp.decompose(X, 3, checkpoint=path, callback=steps.append, device=device, **options)
    assert taken >= 10 and len(steps) == 10
    assert_identical(fit, cp.decompose(X, 3, device=device, **options))


def test_saves_come_early_and_then_once_a_minute(path, monkeypatch, device):
    clock, saves, replace = SimpleNamespace(now=0.0), [], os.replace
    monkeypatch.setattr(_checkpoint, "time", SimpleNamespace(monotonic=lambda: clock.now))
    monkeypatch.setattr(os, "replace", lambda *paths: (saves.append(clock.now), replace(*paths)))

    def two_seconds(_):
        clock.now += 2

    cp.decompose(X, 3, tol=0, max_iter=100, checkpoint=path, callback=two_seconds, device=device)
    assert saves == [0, 2, 4, 8, 16, 32, 64, 124, 184, 200]


@pytest.mark.parametrize("max_iter", [3, 1000])
def test_a_finished_run_is_returned_without_work(max_iter, path, monkeypatch, device):
    options = {"n_starts": 3, "init": "svd", "max_iter": max_iter, "device": device}
    first = cp.decompose(X, 3, checkpoint=path, **options)
    for owner, name in [(torch, "cholesky_solve"), (_starts, "singular_vectors"), (os, "replace")]:
        monkeypatch.setattr(owner, name, None)
    assert_identical(cp.decompose(X, 3, checkpoint=str(path), **options), first)


def test_a_full_disk_warns_and_keeps_the_last_save(path, monkeypatch, device):
    options = {"seed": 0, "tol": 0, "device": device}
    cp.decompose(X, 3, max_iter=2, checkpoint=path, **options)

    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with untouched(path), pytest.warns(UserWarning, match="could not be saved.*No space"):
        fit = cp.decompose(X, 3, max_iter=5, checkpoint=path, **options)
    assert_identical(fit, cp.decompose(X, 3, max_iter=5, **options))


@contextlib.contextmanager
def untouched(path):
    before = path.read_bytes()
    yield
    assert path.read_bytes() == before and os.listdir(path.parent) == [path.name]


def nudged(x):
    x = x.copy()
    x[4, 5, 6] = np.nextafter(x[4, 5, 6], np.inf)
    return x


def sparse(x):
    return torch.tensor(x).to_sparse()


@pytest.mark.parametrize(
    ("before", "after", "complaint"),
    [
        ({}, {"x": nudged(X)}, "other data"),
        ({}, {"x": X[::-1]}, "other data"),
        ({}, {"x": one_hole(X)}, "other data"),
        ({"x": X[:7, :7]}, {"x": X[:7, :7].T}, "other data"),
        ({"x": sparse(X)}, {"x": sparse(nudged(X))}, "other data"),
        ({"x": X * (RANDOM > 0.1)}, {"x": X * (RANDOM > 0.1), "mask": RANDOM > 0.1}, "other data"),
        ({}, {"x": X[1:]}, r"x.shape=\(9, 8, 7\), not \(8, 8, 7\)"),
        ({}, {"x": X.astype(np.float32)}, "precision=torch.float64, not torch.float32"),
        ({}, {"batch_dims": 1}, "batch_dims=0, not 1"),
        ({}, {"rank": 2}, "rank=3, not 2"),
        ({}, {"n_starts": 2, "seed": 1}, "n_starts=1, not 2, and seed=None, not 1"),
        ({}, {"method": "als"}, "method='accelerated', not 'als'"),
        ({}, {"init": "svd"}, "init='random', not 'svd'"),
        ({"init": random_factors(SHAPE, 3, 0)}, {"init": random_factors(SHAPE, 3, 1)}, "init="),
        ({}, {"tol": 1e-3}, "tol=None, not 0.001"),
        ({}, {"target_error": 0.5}, "target_error=None, not 0.5"),
        ({}, {"lambda1": 1}, "lambda1=None, not 1"),
        ({"constraints": {0: prox.L1(1)}}, {"constraints": {0: prox.L1(2)}}, r"L1\(weight=2\)"),
        (
            {"constraints": prox.L1(RANDOM[0, 0, :3])},
            {"constraints": prox.L1(X[0, 0, :3] ** 2)},
            "",
        ),
        ({}, {"max_iter": 1}, "2 steps, more than max_iter=1"),
    ],
)
def test_the_file_of_another_call_is_refused_and_kept(before, after, complaint, path, device):
    call = {"x": X, "rank": 3, "max_iter": 2, "checkpoint": path, "device": device}
    cp.decompose(**call | before)
    with untouched(path), pytest.raises(ValueError, match=f"checkpoint=.*run.pt.*{complaint}"):
        cp.decompose(**call | after)


def test_ctrl_c_while_the_starts_are_prepared_saves_nothing_half_done(path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(Ledger, "record", mock.Mock(side_effect=KeyboardInterrupt))
        assert cp.decompose(X, 3, seed=0, checkpoint=path).status == "interrupted"
    assert_identical(cp.decompose(X, 3, seed=0, checkpoint=path), cp.decompose(X, 3, seed=0))


@pytest.mark.filterwarnings("ignore:.*components at zero")
def test_the_same_call_in_other_words_is_accepted(path, device):
    options = {"max_iter": 2, "checkpoint": path, "device": device}
    mask, positive = RANDOM > 0.3, prox.NonNegative()
    first = cp.decompose(X, 3, mask=mask, tol=0, constraints=positive, **options)
    x = torch.tensor(np.where(mask, X, np.nan))
    modes = {-1: prox.NonNegative(), 1: positive, 0: positive}
    again = cp.decompose(x, np.int64(3), tol=0.0, constraints=modes, **options)
    assert_identical(again, first)


@pytest.mark.parametrize(
    ("where", "error"),
    [("absent/run.pt", FileNotFoundError), (".", IsADirectoryError), ("x" * 300, OSError)],
)
def test_a_path_that_cannot_be_written_is_refused_before_x_is_read(where, error, tmp_path):
    with pytest.raises(error, match="checkpoint="):
        cp.decompose(np.full(SHAPE, np.inf), 3, checkpoint=tmp_path / where)
    with pytest.raises(TypeError, match="checkpoint must be the path of a file, got True"):
        cp.decompose(X, 3, checkpoint=True)
    assert not os.listdir(tmp_path)
