"""Our own files: tensors and plain values in torch's archive, under a kind and a version."""

import os
import zipfile
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import torch
from torch import Tensor
from torch.utils.serialization import config

from ._files import as_path, replacing

HEADER_BYTES = 128  # the kind is an archive's first entry, so it lies within this many bytes


class Format(NamedTuple):
    kind: str
    version: int

    def write(self, path: Path, contents: dict[str, Any]) -> None:
        record = {"format": self.kind, "version": self.version, **moved(contents, "cpu")}
        checksums = config.patch({"save.compute_crc32": True})  # type: ignore[attr-defined]
        with replacing(path) as file, checksums:
            try:
                torch.save(record, file)
            except RuntimeError as error:  # closing the archive fails too, and hides the cause
                raise error.__context__ or error from None

    def read(self, name: str, path: Any, remedy: str) -> dict[str, Any]:
        """The contents, on the host. Nothing of another kind of file is loaded."""
        with open(as_path(name, path), "rb") as file:
            given = f"{name}={os.fspath(path)!r}"
            try:
                record = self._load(file)
            except MemoryError:
                raise
            except Exception as error:  # damage can surface as nearly any exception
                raise ValueError(
                    f"{given} is truncated, damaged or not a {self.kind}; {remedy}"
                ) from error
        if record is None:
            raise ValueError(f"{given} is not a {self.kind}; {remedy}")
        if record.get("version") != self.version:
            raise ValueError(
                f"{given} has format version {record.get('version')!r}, and this torchbsum reads "
                f"version {self.version}; upgrade torchbsum"
            )
        return record

    def _load(self, file: BinaryIO) -> dict[str, Any] | None:
        with zipfile.ZipFile(file) as archive, archive.open(archive.namelist()[0]) as first:
            if self.kind.encode() not in first.read(HEADER_BYTES):
                return None
            if damaged := archive.testzip():  # torch writes checksums, but does not check them
                raise zipfile.BadZipFile(f"wrong checksum of {damaged}")
        file.seek(0)
        record = torch.load(file, map_location="cpu", weights_only=True, mmap=False)
        return record if record["format"] == self.kind else None


def checksum(pieces: Iterable[Tensor]) -> int:
    """The CRC-32 of all these values in a row, however they are cut into pieces."""
    total = 0
    for piece in pieces:
        flat = piece.cpu().resolve_conj().resolve_neg().flatten()
        flat = flat if flat.stride() == (1,) else flat.clone(memory_format=torch.contiguous_format)
        total = zlib.crc32(flat.view(torch.uint8).numpy().data, total)
    return total


def moved(value: Any, device: torch.device | str) -> Any:
    """Nested lists and dicts, with their tensors on `device`."""
    if isinstance(value, dict):
        return {key: moved(item, device) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [moved(item, device) for item in value]
    return value.detach().to(device) if isinstance(value, Tensor) else value
