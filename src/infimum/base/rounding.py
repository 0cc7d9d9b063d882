"""What 32 bits would do to a user's data."""

from typing import Any

import jax
import numpy as np

from infimum.base import checks

_NARROW = np.finfo(np.float32)
# Rounding matters once it is this share of the spread of the numbers.
_COARSE = 1e-3
# Numbers that agree to this share differ only by float64's own rounding.
_SAME = 1e-14
# In a shorter row or column, the numbers may lie close together by chance.
_LINE = 8
# The squares of errors of 1e-4 in data below this size underflow.
_FAINT = 1e-15
# The fourth power of an integer above this wraps around.
_WRAPS = 215

WRAPPED = "an integer in the data does not fit in 32 bits, and has wrapped around"
_BLURRED = "float32 blurs the differences between numbers in the data"


def warn_of(fault: str | None) -> bool:
    """Warn, and return true, if there is a fault."""
    if fault is not None:
        checks.warn(
            f"The answer may be wrong: {fault}. Pass dtype=np.float64 to Problem, enable x64 (JAX_ENABLE_X64=1), "
            "or shift and rescale the data toward 1, as floats, before passing it."
        )
    return fault is not None


def fault_of(args: Any) -> str | None:
    """What 32 bits do to this data, if it matters."""
    return WRAPPED if has_large_integer(args) else _BLURRED if is_coarse(args) else None


def _host_arrays(tree: Any, kinds: str) -> list[Any]:
    """A JAX array has had its precision chosen by the user, and may be traced or far away."""
    arrays = (np.asarray(leaf) for leaf in jax.tree.leaves(tree) if not isinstance(leaf, jax.Array))
    return [array for array in arrays if array.dtype.kind in kinds and array.size]


def has_large_integer(tree: Any) -> bool:
    """Whether 32 bits would wrap an integer around."""
    wide = (array for array in _host_arrays(tree, "iu") if array.itemsize > 4)
    return any(np.any(array.astype(f"{array.dtype.kind}4") != array) for array in wide)


def may_wrap(tree: Any) -> bool:
    """Whether a low power of some integer would not fit in 32 bits."""
    return any(np.max(np.abs(array)) > _WRAPS for array in _host_arrays(tree, "iu"))


def is_coarse(tree: Any) -> bool:
    """Whether float32 would blur the differences within an array, a row or a column, as it does of timestamps."""
    return any(map(_is_coarse, _host_arrays(tree, "fiu")))


def _is_coarse(array: Any) -> bool:
    if array.size < 2 or (array.dtype.kind == "f" and array.itemsize <= 4):
        return False
    with np.errstate(all="ignore"):
        array = np.where(np.isfinite(array), array, np.nan)
        error = np.abs(array.astype(np.float32) - array)
        for axis in (None, *(axis for axis, length in enumerate(array.shape) if _LINE <= length < array.size)):
            low, high, worst = np.fmin.reduce(array, axis), np.fmax.reduce(array, axis), np.fmax.reduce(error, axis)
            # A line that fades to nothing, as in the tail of a kernel, is not blurred.
            is_spread = high - low > _SAME * np.abs(high) + (0 if axis is None else _NARROW.tiny / _NARROW.eps)
            if np.any(is_spread & (worst > _COARSE * (high - low))):
                return True
    return False


def is_faint(tree: Any) -> bool:
    """Whether some array is so small that squares of its errors underflow in float32."""
    return any(0 < np.fmax.reduce(np.abs(array), None) < _FAINT for array in _host_arrays(tree, "fc"))
