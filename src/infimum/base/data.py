"""The one way in for a user's data: what NumPy, pandas and FITS readers give."""

import numbers
import operator
from typing import Any

import jax
import numpy as np


def require_unmasked(name: str, tree: Any) -> None:
    """Raise if any entry is masked, since a conversion would keep the number under the mask."""
    if any(_is_masked(leaf) for leaf in jax.tree.leaves(tree)):
        raise ValueError(
            f"{name} holds a masked array, whose mask would be lost. Drop the masked entries, as with "
            "y.compressed() and t[~y.mask], or pass y.filled(np.nan) and use where= in sum_of_squares."
        )


def _is_masked(leaf: Any) -> bool:
    if hasattr(type(leaf), "unmasked"):  # Astropy's own masked arrays.
        return _is_masked(np.ma.array(np.asarray(leaf.unmasked), mask=leaf.mask))
    if not isinstance(leaf, np.ma.MaskedArray):
        return False
    return any(_is_masked(leaf[name]) for name in leaf.dtype.names) if leaf.dtype.names else np.ma.is_masked(leaf)


def as_array(name: str, value: Any) -> Any:
    """A user's data as a NumPy array. Numbers keep their precision, up to 64 bits, in this machine's byte order."""
    require_unmasked(name, value)
    array = np.asarray(value)
    if array.dtype in (np.longdouble, np.clongdouble):
        return array.astype(float if array.dtype.kind == "f" else complex)
    return array.astype(array.dtype.newbyteorder("="), copy=False) if is_numeric(array) else array


def is_numeric(array: Any) -> bool:
    """Whether JAX can hold it."""
    return array.dtype.kind in "biufc"


def as_numeric(name: str, value: Any) -> Any:
    """``as_array``, with floats for numbers that NumPy holds as objects. What pandas marks as missing is NaN."""
    array = as_array(name, value)
    if array.dtype == object and hasattr(value, "isna"):
        if all(dtype.kind in "biuf" for dtype in (value.dtypes if array.ndim == 2 else [value.dtype])):
            return value.to_numpy(float, na_value=np.nan)
        array = np.where(value.isna(), np.nan, array)
    is_boxed = array.dtype == object and all(isinstance(item, numbers.Number | np.bool_) for item in array.flat)
    return array.astype(float) if is_boxed else array


def is_pandas(value: Any) -> bool:
    """Whether it is a series or a frame, which is known without importing pandas."""
    return hasattr(type(value), "iloc") and hasattr(type(value), "to_numpy")


def column_names(table: Any) -> tuple[Any, ...]:
    """Those of a data frame or a record array, and none of anything else."""
    if hasattr(table, "__array__"):
        return tuple(getattr(getattr(table, "dtype", None), "names", None) or getattr(table, "columns", ()))
    return ()


def labels_of(value: Any) -> tuple[Any, ...] | None:
    """The index of a pandas series or the columns of a frame, unless they only count from 0."""
    if not is_pandas(value):
        return None
    labels = tuple(value.axes[-1])
    return None if labels == tuple(range(len(labels))) else labels


def pandas_axes(tree: Any) -> list[Any]:
    """The index of each series, and the index and the columns of each frame."""
    return [axis for leaf in jax.tree.leaves(tree) if is_pandas(leaf) for axis in leaf.axes]


def aligned(value: Any, other: Any) -> Any:
    """A pandas object in the order of another's rows and columns, along each axis where it has all their labels."""
    if is_pandas(value) and is_pandas(other):
        for axis, (own, wanted) in enumerate(zip(value.axes, other.axes, strict=False)):
            if not own.equals(wanted) and own.is_unique and wanted.isin(own).all():
                value = value.reindex(wanted, axis=axis)
    return value


def is_exact_as_array(value: Any, array: Any) -> bool:
    """Whether ``array`` holds all of a frame's integers, which a float64 does only up to 2**53."""
    if not (is_pandas(value) and array.ndim == 2 and array.dtype.kind == "f"):
        return True
    return not np.any(np.abs(array[:, [dtype.kind in "iu" for dtype in value.dtypes]]) >= 2**53)


def widened(tree: Any, kinds: str) -> Any:
    """The arrays and columns of these kinds in the widest signed type of the working precision, if it holds them."""

    def wider(dtype: Any) -> Any:
        if hasattr(dtype, "numpy_dtype"):  # One of pandas' own, which can mark an entry as missing.
            return None if (wanted := wider(dtype.numpy_dtype)) is None else wanted.name.capitalize()
        if not (isinstance(dtype, np.dtype) and dtype.kind in kinds):
            return None
        wanted = jax.dtypes.canonicalize_dtype({"f": float, "c": complex}.get(dtype.kind, int))
        return wanted if dtype.itemsize < wanted.itemsize or (dtype.kind, dtype.itemsize) == ("u", 8) else None

    def convert(leaf: Any) -> Any:
        if names := column_names(leaf):
            types = {name: wider(getattr(leaf[name], "dtype", None)) for name in names}
            return _with_columns(leaf, {name: leaf[name].astype(to) for name, to in types.items() if to is not None})
        to = wider(getattr(leaf, "dtype", None)) if hasattr(leaf, "astype") and hasattr(leaf, "shape") else None
        return leaf if to is None else leaf.astype(to)

    leaves, structure = jax.tree.flatten(tree, is_leaf=is_pandas)
    changed = list(map(convert, leaves))
    return tree if all(map(operator.is_, leaves, changed)) else jax.tree.unflatten(structure, changed)


def with_nan_under_masks(table: Any) -> Any:
    """JAX would read the numbers under the masks of an Astropy QTable's columns, with no error."""
    columns = {name: table[name] for name in column_names(table)} if hasattr(type(table), "itercols") else {}
    masked = {
        name: c for name, c in columns.items() if hasattr(type(c), "unmasked") and is_numeric(c) and _is_masked(c)
    }
    return _with_columns(table, {name: (column * 1.0).filled(np.nan) for name, column in masked.items()})


def _with_columns(table: Any, changes: dict[Any, Any]) -> Any:
    """A copy of a table with some columns replaced, or the table itself if there are none."""
    if not changes:
        return table
    if isinstance(table, np.ndarray):  # A FITS table scales some columns as they are read, so each is read.
        columns = {name: changes.get(name, table[name]) for name in column_names(table)}
        copy = np.recarray(table.shape, [(name, a.dtype, a.shape[table.ndim :]) for name, a in columns.items()])
    else:
        columns, copy = changes, table.copy()
    for name, column in columns.items():
        copy[name] = column
    # A FITS table stays one, since a model may rely on its names in any case.
    return copy.view(type(table)) if isinstance(table, np.recarray) else copy
