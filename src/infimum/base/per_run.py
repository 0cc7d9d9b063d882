"""Inputs that differ from one run of a study to the next."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

import jax

from infimum.base.data import as_numeric, is_numeric, pandas_axes, require_unmasked


class PerRun:
    """In ``study``, an input whose first axis is the run: run i sees ``values[i]``.

    It may stand for an entry or a leaf of ``args`` (a problem's or a ``Region``'s), ``x0``, ``target``, a ``Box``'s
    bounds, a method's number or the targets of ``HittingTimes``. ``values`` is an array of numbers or of JAX keys, or
    a pytree of those. A run whose row is invalid ends with ``INVALID_INPUT``, and the others go on.

    >>> centres = im.PerRun([0.25, 0.5, 0.75])
    >>> problem = im.Problem(lambda x, c: (x[0] - c) ** 2, im.Box([0], [1]), args=(centres,))
    >>> [round(float(x), 2) for x in im.study(problem, im.SolisWets(), key=0, max_evals=200).x[:, 0]]
    [0.25, 0.5, 0.75]
    """

    def __init__(self, values: Any) -> None:
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values)):
            raise TypeError("PerRun is for study, which cannot be traced. Inside jit, use jax.vmap of minimize.")
        require_unmasked("PerRun", values)
        # A frame is kept as it is, so that an edit to it is seen. A list is copied, as a loop may fill it again.
        self._given = jax.tree.map(lambda leaf: _column(leaf) if _is_table(leaf) else leaf, values, is_leaf=_is_table)
        listed = pandas_axes([leaf for leaf in jax.tree.leaves(values, is_leaf=_is_table) if _is_table(leaf)])
        self._listed_axes = listed[:1] + [axis for axis in listed if not axis.equals(listed[0])][:2]
        lengths = {len(leaf) for leaf in jax.tree.leaves(self.values)}
        if len(lengths) != 1 or 0 in lengths:
            raise ValueError(f"PerRun needs arrays with one row for each run, not lengths {sorted(lengths)}.")
        self.runs = lengths.pop()

    @property
    def values(self) -> Any:
        """The arrays, with the run as first axis."""
        columns = jax.tree.map(_column, self._given)
        if any(len(column) != vars(self).get("runs", len(column)) for column in jax.tree.leaves(columns)):
            raise ValueError(f"The data of a PerRun no longer has {self.runs:,} rows. Make the PerRun again.")
        return columns

    @property
    def _axes(self) -> list[Any]:
        """The labels of the rows and columns of any pandas objects; of those in a list, the first few that differ."""
        return pandas_axes(self._given) + self._listed_axes

    def __repr__(self) -> str:
        return f"PerRun({self.runs:,} rows)"


def _is_table(node: Any) -> bool:
    return isinstance(node, list) and not any(isinstance(item, dict) for item in node)


def is_key(leaf: Any) -> bool:
    """Whether this is an array of JAX's typed keys, or the type of one."""
    return isinstance(leaf, jax.Array | jax.ShapeDtypeStruct) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def as_numbers(leaf: Any) -> Any:
    """Typed keys as their words, since NumPy cannot hold them; anything else as it is."""
    if not is_key(leaf):
        return leaf
    return jax.random.key_data(leaf) if isinstance(leaf, jax.Array) else jax.eval_shape(jax.random.key_data, leaf)


def typed_like(old: Any, numbers: Any) -> Any:
    """The inverse of ``as_numbers``, for numbers that take the place of ``old``."""
    return jax.random.wrap_key_data(numbers, impl=jax.random.key_impl(old)) if is_key(old) else numbers


def _column(leaf: Any) -> Any:
    if isinstance(leaf, list) and leaf and all(map(is_key, leaf)):
        leaf = jax.numpy.stack(leaf)
    if is_key(leaf):
        if not leaf.ndim:
            raise TypeError("PerRun needs a key for each run, not one key. Use jax.random.split(key, runs).")
        return leaf
    try:
        column = as_numeric("PerRun", leaf)
    except ValueError as error:
        raise ValueError("The rows of a PerRun must have one shape. Pad the shorter ones.") from error
    if not is_numeric(column) or not column.ndim:
        raise TypeError(f"PerRun takes numbers whose first axis is the run, not {column.dtype}{list(column.shape)}.")
    return column


@dataclasses.dataclass(frozen=True, eq=False)
class Deferred:
    """A problem, domain, method or recorder that was given a ``PerRun``. ``study`` builds it for each run."""

    cls: type
    positional: tuple[Any, ...]
    keywords: dict[str, Any]

    def named(self) -> dict[str, Any]:
        """The arguments by their names."""
        signature = inspect.signature(self.cls.__init__)  # type: ignore[misc]
        return dict(list(signature.bind(None, *self.positional, **self.keywords).arguments.items())[1:])

    def __getattr__(self, name: str) -> Any:
        """An argument, such as a problem's ``args``, as it was given."""
        if name.startswith("_") or name not in self.named():
            raise AttributeError(f"A {self.cls.__name__} with a PerRun input has no {name!r} until study builds it.")
        return self.named()[name]

    def replace(self, **changes: Any) -> Any:
        """The same call with some arguments changed, as on the object that it stands for."""
        return self.cls(**self.named() | changes)

    def __repr__(self) -> str:
        return f"{self.cls.__name__} with a PerRun input, which only study takes"


def varies(tree: Any) -> bool:
    """Whether a ``PerRun`` stands anywhere in it."""
    return any(isinstance(leaf, PerRun | Deferred) for leaf in jax.tree.leaves(tree))


def filled(tree: Any, row: Callable[[PerRun], Any]) -> Any:
    """What ``tree`` stands for, given the row of each ``PerRun``."""

    def fill(leaf: Any) -> Any:
        if isinstance(leaf, Deferred):
            return leaf.cls(*filled(leaf.positional, row), **filled(leaf.keywords, row))
        return row(leaf) if isinstance(leaf, PerRun) else leaf

    return jax.tree.map(fill, tree)


def first_row(value: Any) -> Any:
    """What a ``Deferred`` is in run 0; anything else as it is."""
    is_deferred = isinstance(value, Deferred)
    return filled(value, lambda found: jax.tree.map(lambda rows: rows[0], found.values)) if is_deferred else value


class Deferrable:
    """Makes a constructor that is given a ``PerRun`` wait for ``study``."""

    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        return Deferred(cls, args, kwargs) if varies((args, kwargs)) else super().__new__(cls)
