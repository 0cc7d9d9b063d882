"""Builds a study's search from inputs that hold ``PerRun``, and each run's own part of it on demand."""

import hashlib
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from infimum.base import checks
from infimum.base.arrays import AnyFunction
from infimum.base.data import pandas_axes
from infimum.base.per_run import Deferred, PerRun, as_numbers, filled, first_row, is_key, typed_like
from infimum.problem.arguments import warn_of_misaligned
from infimum.storage.columns import INPUTS

# Runs are built this many at a time, each always in the same place, so that their number changes no bit.
_CHUNK = 512
# An input with no more numbers a run than this is kept with the results. A longer one is data, and may be vast.
_KEPT = 16


def _each(name: str, tree: Any, is_brief: bool = False) -> Iterator[tuple[str, PerRun]]:
    """Each ``PerRun`` with its place. A brief one, as saved digests have, omits where in a list its owner stands."""
    for path, leaf in jax.tree.leaves_with_path(tree):
        if isinstance(leaf, PerRun):
            yield name + jax.tree_util.keystr(path), leaf
        elif isinstance(leaf, Deferred):
            for argument, value in leaf.named().items():
                yield from _each(f"{name}{jax.tree_util.keystr(() if is_brief else path)}.{argument}", value, is_brief)


def _on_host(column: Any) -> Any:
    return np.asarray(as_numbers(column))


def run_count(inputs: dict[str, Any], runs: Any) -> int:
    """The number of runs, on which ``runs`` and every ``PerRun`` must agree."""
    lengths = {place: found.runs for name, tree in inputs.items() for place, found in _each(name, tree)}
    if runs is None and not lengths:
        raise TypeError("study needs runs, the number of independent runs, unless some input is a PerRun.")
    source, count = next(iter(lengths.items())) if runs is None else ("runs", checks.size("runs", runs))
    for place, length in lengths.items():
        if length != count:
            raise ValueError(
                f"The PerRun for {place} has {length:,} rows, but {source} has {count:,}. Make them agree."
            )
    return count


def _check_labels(inputs: dict[str, Any]) -> None:
    """A ``PerRun`` loses its labels, so they must match each other's, the other data's and the variables'."""
    if own := [axis for name, tree in inputs.items() for _, found in _each(name, tree) for axis in found._axes]:
        from pandas import Index

        problem = inputs["problem"]
        variables = [Index(labels) for labels in first_row(problem.domain).layout.labels if labels]
        others = variables + pandas_axes(getattr(problem, "args", ()))
        warn_of_misaligned([*itertools.combinations(own, 2), *itertools.product(own, others)])


class Rows:
    """``first`` is what ``build(**inputs)`` gives for run 0, and ``places`` are its leaves that vary by run."""

    def __init__(self, build: AnyFunction, inputs: dict[str, Any], runs: int) -> None:
        self._build, self._inputs, self._runs = build, inputs, runs
        self._columns = {id(found): found.values for name, tree in inputs.items() for _, found in _each(name, tree)}
        self._is_valid = np.ones(runs if self._columns else 0, bool)
        self.places: tuple[int, ...] = ()
        # For each place, the user's own column if the leaf is just a row of it.
        self._given: list[Any] = []
        # For each place that holds a typed key, one of its kind.
        self._keys: dict[int, Any] = {}
        if not self._columns:
            self.first = build(**inputs)
            return
        own = self._first_chunk = self._chunk(0, is_first=True)
        leaves, structure = self.first
        place: int
        for place, column in zip(self.places, own, strict=True):
            leaves[place] = typed_like(self._keys.get(place), column[0])
        self.first = structure.unflatten(leaves)
        _check_labels(inputs)

    def _chunk(self, number: int, is_first: bool = False) -> list[Any]:
        def one(rows: list[Any]) -> list[Any]:
            pairs = zip(jax.tree.leaves(rows), jax.tree.leaves(columns), strict=True)
            source = {id(row): column for row, column in pairs}

            def check(row: Any, holds: Callable[[Any], Any]) -> None:
                if is_first and id(row) in source:
                    self._is_valid &= np.reshape(holds(source[id(row)]), (self._runs, -1)).all(axis=1)

            token = checks.ROW_CHECK.set(check)
            try:
                by_id = dict(zip(self._columns, rows, strict=True))
                built = self._build(**filled(self._inputs, lambda found: by_id[id(found)]))
            finally:
                checks.ROW_CHECK.reset(token)
            leaves, structure = jax.tree.flatten(built)
            if is_first:
                self.places = tuple(np.flatnonzero(list(map(checks.is_traced, leaves))))
                self.first = [None if checks.is_traced(leaf) else leaf for leaf in leaves], structure
                self._given = [
                    _on_host(source[id(leaves[p])]) if id(leaves[p]) in source else None for p in self.places
                ]
                impls = {place: jax.random.key_impl(leaves[place]) for place in self.places if is_key(leaves[place])}
                self._keys = {place: jax.random.key(0, impl=impl) for place, impl in impls.items()}
            return [as_numbers(leaves[place]) for place in self.places]

        if number == 0 and not is_first:  # To build a Region takes longer than a few runs in it.
            return self._first_chunk
        columns = list(self._columns.values())
        indices = np.minimum(np.arange(_CHUNK) + number * _CHUNK, self._runs - 1)
        return list(map(np.asarray, jax.vmap(one)(jax.tree.map(lambda c: jax.numpy.asarray(c[indices]), columns))))

    def of(self, queue: Any) -> tuple[list[Any], Any] | None:
        """The leaves that vary, and whether they are valid, with a row for each entry of a tile's queue."""
        if not self._columns:
            return None
        indices = np.where(queue < 0, np.max(queue, initial=0), queue)
        if all(column is not None for column in self._given):
            return [column[indices] for column in self._given], self._is_valid[indices]
        numbers, chunk_of = np.unique(indices // _CHUNK, return_inverse=True)
        built = zip(*map(self._chunk, numbers), strict=True)
        return [np.stack(parts)[chunk_of, indices % _CHUNK] for parts in built], self._is_valid[indices]

    def run(self, index: int) -> Any:
        """Like ``first`` for any run, with the user's data at its own precision."""
        leaves, structure = jax.tree.flatten(self.first)
        built = self._chunk(index // _CHUNK) if any(column is None for column in self._given) else self._given
        for place, column, chunk in zip(self.places, self._given, built, strict=True):
            leaves[place] = typed_like(leaves[place], chunk[index % _CHUNK] if column is None else column[index])
        return jax.tree.unflatten(structure, leaves)

    def columns(self, name: str) -> list[Any]:
        """The arrays of every ``PerRun`` in the ``args`` of one input."""
        data = [found.values for place, found in _each(name, self._inputs[name]) if ".args" in place]
        return [column for column in jax.tree.leaves(data) if not is_key(column)]

    def kept(self) -> dict[str, Any]:
        """The short inputs, named by their places as the columns of a study."""
        return {
            f"{INPUTS}{place}{jax.tree_util.keystr(path)}": column
            for name, tree in self._inputs.items()
            for place, found in _each(name, tree)
            for path, column in jax.tree.leaves_with_path(found.values)
            if not is_key(column) and 0 < column[0].size <= _KEPT
        }

    def digests(self) -> dict[str, str]:
        """For a checkpoint to notice changed data."""
        found = {}
        for name, tree in self._inputs.items():
            for place, per_run in _each(name, tree, is_brief=name != "record"):
                digest = hashlib.sha256()
                for column in map(_on_host, jax.tree.leaves(per_run.values)):
                    digest.update(np.ascontiguousarray(column, jax.dtypes.canonicalize_dtype(column.dtype)).data)
                found[place] = f"{per_run.runs} rows {digest.hexdigest()[:16]}"
        return found
