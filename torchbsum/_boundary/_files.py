"""Writing a file so that a crash leaves the old one or the new one, never half of either."""

import os
import secrets
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

# Windows refuses to replace a file that is open elsewhere. A virus scanner soon lets go of it.
PAUSES_SECONDS = (0.01, 0.05, 0.25, 1.0)


def as_path(name: str, path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"{name} must be the path of a file, got {path!r}")
    return Path(path).expanduser()


def check_writable(name: str, path: Any) -> Path:
    """Refuse a path that `replacing` could not write, before there is any work to lose.

    Returns it as an absolute path, which a later change of directory does not affect.
    """
    target = _target(as_path(name, path))
    given = f"{name}={os.fspath(path)!r}"
    if os.path.isdir(target) or os.fspath(path).endswith(("/", os.sep)):
        raise IsADirectoryError(f"{given} is a directory; give the name of a file")
    if not os.path.isdir(target.parent):
        raise FileNotFoundError(f"{given} lies in no directory; create {target.parent} first")
    try:
        with suppress(FileNotFoundError):
            target.stat()  # from Python 3.14 on, `exists` hides that a name is too long
        if target.exists() and not (target.is_file() and os.access(target, os.W_OK)):
            raise PermissionError(0, "it is read-only or not a regular file")
        probe = _beside(target)
        probe.touch(exist_ok=False)
        probe.unlink()
    except OSError as error:
        reason = error.strerror
        raise type(error)(f"{given} cannot be written ({reason}); choose another path") from None
    return target


@contextmanager
def replacing(path: str | os.PathLike[str], precious: bool = True) -> Iterator[BinaryIO]:
    """A new binary file that takes the place of `path` once the block has ended without error.

    If `path` is locked, a `precious` file stays beside it, and the error says where.
    """
    target = _target(Path(path).expanduser())
    draft = _beside(target)
    try:
        with open(draft, "x+b") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        try:
            _replace(draft, target)
        except PermissionError as error:
            if not precious:
                raise
            kept = draft.rename(target.with_stem(f"{target.stem[:200]}.{secrets.token_hex(4)}"))
            reason = f"another program may have it open, so the new one is {str(kept)!r}"
            raise PermissionError(error.errno, reason, str(target)) from error
    finally:
        draft.unlink(missing_ok=True)


def _replace(draft: Path, target: Path) -> None:
    for pause in PAUSES_SECONDS:
        try:
            return os.replace(draft, target)
        except PermissionError:
            time.sleep(pause)
    return os.replace(draft, target)


def _target(path: Path) -> Path:
    """A symbolic link stays, and the file that it points to is replaced."""
    return Path(os.path.realpath(path))


def _beside(target: Path) -> Path:
    """An unused name in the same directory, since a rename is atomic only within a file system."""
    return target.with_name(f".{target.name[:40]}.{secrets.token_hex(4)}.tmp")
