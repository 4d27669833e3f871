"""What every command does: read, fit, write, summarise."""

import os
import time
from argparse import Namespace
from typing import Any

import numpy as np

from .._tensor._available import explaining_exhaustion
from ..cp._scan._result import Scan
from . import _cp, _outputs, _tucker
from ._examples import load_example
from ._read import read


@explaining_exhaustion()
def run(options: Namespace) -> bool:
    """Returns False if Ctrl-C cut the fit short."""
    command: Any = {"cp": _cp, "tucker": _tucker}[options.command]
    paths = _outputs.check(options)
    if options.example is None:
        x = read(options.file, options.key)
        mask = None
        names = None
    else:
        x, mask, names = load_example(options.example)

    def say(text: object) -> None:
        if not options.quiet:
            print(text, flush=True)

    say(f"{options.example or options.file}: {_describe(x)}")
    began = time.perf_counter()
    result = command.fit(x, mask, options)
    seconds = time.perf_counter() - began
    whole = not (
        result.interrupted
        if isinstance(result, Scan)
        else np.any(result.starts.status == "interrupted")
    )
    try:
        say(command.summary(result, options))
        say(f"{'Fitted in' if whole else 'Interrupted after'} {seconds:.1f} s")
    finally:  # a reader of the summary that has gone away must not cost the result
        written = _outputs.write(result, names, paths, overwrite=whole)
    if written:
        say(f"Wrote {' and '.join(map(os.fspath, written))}")
    return whole


def _describe(x: Any) -> str:
    shape = " x ".join(map(str, x.shape))
    if hasattr(x, "nnz"):
        return f"{shape}, sparse with {x.nnz:,} entries"
    return f"{shape}, {str(x.dtype).removeprefix('torch.')}"
