"""The files of fits and checkpoints: whole, safe to load, and readable by later versions."""

import os
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from support.textbook_cp import host, low_rank

from torchbsum import cp
from torchbsum._boundary._files import replacing

STORED = Path(__file__).with_name("stored")
X = low_rank((6, 5, 4), 2, noise=0.05)

# The files in STORED are of this tensor of rank 2, whose entries are exact on any platform:
# fit_v1.pt of the whole run with OPTIONS, checkpoint_v1.pt of its first three steps.
EXACT = np.einsum(
    "ir,jr,kr->ijk",
    [[1, 0], [2, 1], [0, 3], [-1, 1]],
    [[1, 2], [0, -1], [3, 0]],
    [[2, 1], [-1, 1]],
).astype(np.float64)
OPTIONS = {"n_starts": 2, "seed": 0, "target_error": 1e-9}


def fields(fit):
    return [fit.weights, fit.factors, fit.error, fit.history, fit.n_iter, fit.converged]


@pytest.mark.parametrize(
    ("x", "options"),
    [(X, {}), (X.astype(np.complex64), {"max_iter": 0}), (X, {"batch_dims": 1, "max_iter": 9})],
)
def test_a_saved_fit_loads_whole(x, options, tmp_path, device):
    fit = cp.decompose(x, 2, n_starts=3, seed=0, device=device, **options)
    fit.save(path := tmp_path / "fit.pt")
    loaded = cp.load(str(path), device=device)
    for ours, theirs in [(loaded, fit), (loaded.starts, fit.starts)]:
        torch.testing.assert_close(fields(ours), fields(theirs), rtol=0, atol=0)
        np.testing.assert_array_equal(ours.status, theirs.status)
    assert repr(loaded) == repr(fit) and loaded.starts.starts is None
    assert torch.load(path, weights_only=True)["version"] == 1


def test_a_fit_of_version_1_loads(device):
    fit = cp.load(STORED / "fit_v1.pt", device=device)
    assert fit.status == "converged" and list(fit.starts.status) == ["converged"] * 2
    assert len(fit.history) == fit.n_iter and fit.starts.history.shape[0] == 2
    np.testing.assert_allclose(host(fit.starts.to_tensor()), [EXACT] * 2, atol=1e-7)


def test_a_checkpoint_of_version_1_resumes(tmp_path, device):
    path = shutil.copy(STORED / "checkpoint_v1.pt", tmp_path)
    saved, steps = torch.load(path, weights_only=True), []
    fit = cp.decompose(EXACT, 2, checkpoint=path, callback=steps.append, device=device, **OPTIONS)
    assert saved["version"] == 1 and steps[0].step == 4
    assert torch.equal(fit.starts.history[:, :3].cpu(), saved["run"]["history"].T)
    assert fit.converged
    np.testing.assert_allclose(host(fit.to_tensor()), EXACT, atol=1e-7)


class Marker:
    """Unpickling it creates a directory."""

    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return os.mkdir, (self.path,)


def flip_a_value(path):
    record = torch.load(path, weights_only=True)
    values = record["run"]["history"] if "run" in record else record["history"]
    content = bytearray(path.read_bytes())
    content[content.index(values.numpy().tobytes())] ^= 1
    path.write_bytes(content)


def rewrite(path, **changes):
    torch.save(torch.load(path, weights_only=True) | changes, path)


DAMAGE = {
    "truncated": lambda path: path.write_bytes(path.read_bytes()[:-30]),
    "empty": lambda path: path.write_bytes(b""),
    "one bit": flip_a_value,
    "text": lambda path: path.write_text("1,2,3\n"),
    "tensor": lambda path: torch.save(torch.ones(3), path),
    "pickle": lambda path: path.write_bytes(pickle.dumps(Marker(path.with_name("ran")))),
    "code inside": lambda path: rewrite(path, extra=Marker(path.with_name("ran"))),
    "newer": lambda path: rewrite(path, version=2),
    "other kind": lambda path: shutil.copy(
        next(other for other in STORED.glob("*.pt") if other.name != path.name), path
    ),
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("name", ["fit_v1.pt", "checkpoint_v1.pt"])
def test_a_damaged_or_foreign_file_is_refused_and_kept(name, damage, tmp_path):
    path = Path(shutil.copy(STORED / name, tmp_path))
    DAMAGE[damage](path)
    before = path.read_bytes()
    complaint = "version 2.*upgrade" if damage == "newer" else "not a torchbsum CP"
    with pytest.raises(ValueError, match=f"{name}.*{complaint}"):
        if name == "fit_v1.pt":
            cp.load(path)
        else:
            cp.decompose(EXACT, 2, checkpoint=path, **OPTIONS)
    assert path.read_bytes() == before and os.listdir(tmp_path) == [name]


def test_saving_does_not_depend_on_torchs_checksum_setting(tmp_path):
    fit = cp.load(STORED / "fit_v1.pt")
    with torch.utils.serialization.config.patch({"save.compute_crc32": False}):
        fit.save(tmp_path / "fit.pt")
        assert not torch.serialization.get_crc32_options()
    assert torch.equal(cp.load(tmp_path / "fit.pt").weights, fit.weights)


def test_a_failed_write_keeps_the_old_file(tmp_path):
    (path := tmp_path / "file").write_bytes(b"old")
    with pytest.raises(KeyboardInterrupt), replacing(path) as file:
        file.write(b"half")
        raise KeyboardInterrupt
    assert path.read_bytes() == b"old" and os.listdir(tmp_path) == ["file"]


def test_replacing_keeps_links_and_permissions(tmp_path):
    (target := tmp_path / "file").touch(0o600)
    (link := tmp_path / "link").symlink_to(target)
    with replacing(link) as file:
        file.write(b"new")
    assert link.is_symlink() and target.read_bytes() == b"new"
    assert target.stat().st_mode & 0o777 == 0o600
