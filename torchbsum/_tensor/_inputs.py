"""The arrays of one call, out of their containers and matched to `x` by their labels."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._boundary import _arguments
from .._boundary._arrays import as_tensor
from .._boundary._axes import Axes, Axis
from ._containers import library_of, unwrapped
from ._entries import is_sparse
from ._labelled import axes_of, matched, places_among, rows_for


def plain_inputs(x: Any, options: Mapping[str, Any]) -> tuple[Any, dict[str, Any], Axes]:
    """`x`, the options, and the axes of the modes."""
    x, axes, absent_is_missing, _ = unwrapped("x", x)
    options = dict(options)
    for name in ("mask", "entry_weights"):
        if options.get(name) is not None:
            options[name] = _companion(name, options[name], axes)
    if absent_is_missing and options.get("absent") in ("zero", "missing"):
        options["absent"] = "missing" if is_sparse(x) else "zero"  # a dense one has NaN there
    axes = axes[_arguments.integer("batch_dims", options.get("batch_dims", 0), 0) :]
    if "init" in options:
        init = _from_pyttb(options["init"])
        options["init"] = _matched_init(init, axes, options) if axes else init
    return x, options, axes


def _companion(name: str, value: Any, axes: Axes) -> Any:
    """An entry that its container has as missing is left out of the fit."""
    own = unwrapped(name, value)
    array = matched(name, own, axes)
    if own.absent_is_missing and not is_sparse(array):
        return np.where(np.isnan(array), 0, array)
    return array.filled(0) if np.ma.isMaskedArray(array) else array


def _from_pyttb(init: Any) -> Any:
    if library_of(init) != "pyttb" or not hasattr(init, "factor_matrices"):
        return init
    lead = init.weights if hasattr(init, "weights") else init.core.double()
    return lead, list(init.factor_matrices)


def _matched_init(init: Any, axes: Axes, options: Mapping[str, Any]) -> Any:
    """A start may be for other labels, such as other samples. A fixed factor may not."""
    own = axes_of(init)
    if not (own or isinstance(init, list | tuple)):
        return init
    is_pair = len(init) == 2 and isinstance(init[1], list | tuple)
    factors = list(init[1] if is_pair else init)
    modes = _arguments.modes("modes", options.get("modes"), len(axes)) or list(range(len(axes)))
    if len(factors) != len(modes) or len(own) not in (0, len(axes)):
        return init  # refused later
    rows = [own[mode] for mode in getattr(init, "modes", modes)] if own else map(_rows, factors)
    lead = init[0] if is_pair else None
    named = list(zip(rows, factors, strict=True))
    wanted = tuple(axes[mode] for mode in modes)
    if sorted(str(axis.name) for axis, _ in named) == sorted(str(axis.name) for axis in wanted):
        order = np.argsort(places_among("init", tuple(axis for axis, _ in named), wanted)).tolist()
        named = [named[k] for k in order]
        if "ranks" in options and lead is not None:  # Tucker's core has the modes too
            source = [modes[k] - len(axes) for k in order]
            lead = as_tensor("init", lead).movedim(source, [mode - len(axes) for mode in modes])

    fixed = _arguments.modes("fixed_modes", options.get("fixed_modes"), len(axes))
    factors = []
    for mode, (axis, factor) in zip(modes, named, strict=True):
        try:
            index = rows_for("init", axis, axes[mode], mode)
        except ValueError:
            if mode in fixed:
                raise
            index = None
        if index is not None and library_of(factor):
            factor = as_tensor("init", factor)
        factors.append(factor if index is None else factor[..., index, :])
    return (lead, factors) if is_pair else factors


def _rows(factor: Any) -> Axis:
    axes = unwrapped("init", factor).axes
    return axes[-2] if len(axes) >= 2 else Axis()
