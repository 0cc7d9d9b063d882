"""Data frames and record arrays in a traced function, which may read them by column or as a matrix."""

import contextlib
import operator
import re
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from infimum.base.arrays import AnyFunction
from infimum.base.data import as_numeric, column_names, is_numeric, require_unmasked
from infimum.base.layout import is_array_literal
from infimum.problem.arguments import as_given, is_static


class UnusableDataError(TypeError):
    """A function could not be traced, and its data may be why."""


@jax.tree_util.register_pytree_node_class
class Columns:
    """A table whose columns are arrays. As with a frame, its length is that of a column."""

    def __init__(self, columns: dict[Any, Any]) -> None:
        self._columns = columns

    def __getitem__(self, name: Any) -> Any:
        if isinstance(name, list):
            return jnp.stack([self[one] for one in name], axis=1)
        alike = [own for own in self._columns if str(own).lower() == str(name).lower()]  # FITS ignores case.
        return self._columns[alike[0] if len(alike) == 1 else name]

    def __getattr__(self, name: str) -> Any:
        if name not in vars(self).get("_columns", ()):
            raise AttributeError(name)
        return self[name]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._columns)

    def __len__(self) -> int:
        return len(next(iter(self._columns.values())))

    def tree_flatten(self) -> tuple[Any, Any]:
        return list(self._columns.values()), tuple(self._columns)

    @classmethod
    def tree_unflatten(cls, names: Any, columns: Any) -> "Columns":
        return cls(dict(zip(names, columns, strict=True)))


def header(leaf: Any) -> tuple[tuple[str, str], ...]:
    """The name and the type of each column that has a name, if the leaf is a table that is traced as one matrix."""
    names = column_names(leaf)
    if not (names and all(isinstance(name, str) for name in names) and len(set(names)) == len(names)):
        return ()
    return tuple((name, np.asarray(leaf[name]).dtype.str[1:]) for name in names)


def called(function: AnyFunction, args: Any, headers: tuple[Any, ...] = ()) -> Any:
    """``function(*args)``. If it cannot take a table as it is, it gets its columns, and failing that a matrix."""
    try:
        return function(*as_given(args))
    except Exception as error:
        leaves, structure = jax.tree.flatten(args, is_leaf=is_static)
        leaves, headers = as_given(leaves), headers if len(headers) == len(leaves) else ((),) * len(leaves)
        for converted in map(_by_columns, leaves, headers), map(_as_matrix, leaves):
            with contextlib.suppress(Exception):
                if any(map(operator.is_not, others := list(converted), leaves)):
                    return function(*jax.tree.unflatten(structure, others))
        with contextlib.suppress(Exception):  # Lists of numbers are pytrees, which have no arithmetic.
            if any(map(_is_list, jax.tree.leaves(args, is_leaf=_is_list))):
                return function(*as_given(jax.tree.map(_stacked, args, is_leaf=_is_list)))
        advice = _advice(leaves, any(headers), str(error))
        if advice is None or not isinstance(error, TypeError | ValueError | LookupError | AttributeError):
            raise
        raise UnusableDataError(f"{advice} The function raised {error!r:.200}.") from error


def _is_list(node: Any) -> bool:
    return type(node) is list and is_array_literal(node)


def _stacked(leaf: Any) -> Any:
    return jnp.asarray(leaf) if isinstance(leaf, list) else leaf


def _by_columns(leaf: Any, header: tuple[tuple[str, str], ...]) -> Any:
    if header and isinstance(leaf, jax.Array | np.ndarray) and leaf.shape[1:] == (len(header),):
        # In the matrix, whole numbers have become floats, which could not index, and narrow floats wide ones.
        types = (int if code[0] in "iu" else code if code in ("f2", "f4") else leaf.dtype for _, code in header)
        return Columns({header[i][0]: leaf[:, i].astype(dtype) for i, dtype in enumerate(types)})
    if names := column_names(leaf):
        return Columns({name: as_numeric("args", leaf[name]) for name in names})
    return _as_matrix(leaf)


def _as_matrix(leaf: Any) -> Any:
    if isinstance(leaf, jax.Array) or not hasattr(leaf, "__array__"):
        return leaf
    return array if is_numeric(array := as_numeric("args", leaf)) else leaf


def _advice(leaves: list[Any], has_matrix: bool, error: str) -> str | None:
    parts = [part for leaf in leaves for part in [leaf[name] for name in column_names(leaf)] or [leaf]]
    require_unmasked("args", parts)
    kinds = {getattr(getattr(part, "dtype", None), "kind", None) for part in parts}
    advice = [
        bool(kinds & {"m", "M"} or re.search("datetime64|timedelta64|[<>][mM]8", error))
        * "The data holds dates or durations, which JAX cannot. If you use them, make them numbers first: "
        '(t - t.min()) / np.timedelta64(1, "s") for dates, or t / np.timedelta64(1, "s") for durations.',
        (has_matrix or any(map(column_names, leaves)))
        * 'A table reaches a JAX function as a matrix, or by columns such as df["t"], which are arrays already. '
        "So leave out .values and pandas' other methods, or pass each column in args.",
        bool(re.search(">[fiuc][0-9]", error))
        * "JAX cannot take an array of the other byte order, as FITS files hold. Pass it in args, which converts it.",
    ]
    return " ".join(filter(None, advice)) or None
