"""The one place where a user's structured point becomes a flat vector, and back."""

import dataclasses
import itertools
import math
from typing import Any, SupportsIndex

import jax
import jax.numpy as jnp
import numpy as np

from infimum.base.arrays import stored
from infimum.base.checks import is_traced
from infimum.base.data import labels_of, require_unmasked


def is_array_literal(node: Any) -> bool:
    """Whether this is a list of numbers, which is an array and not a pytree."""
    if type(node) not in (list, tuple):
        return False
    return all(is_array_literal(item) or is_number(item) for item in node)


def _lacks_a_number(node: Any) -> bool:
    """Whether this is a list of numbers but for a None, as SciPy writes a missing bound."""
    is_list = type(node) in (list, tuple) and any(item is None for item in node)
    return is_list and all(item is None or isinstance(item, int | float) for item in node)


def is_number(item: Any) -> bool:
    """Whether it is one number, Python's or an array's."""
    return isinstance(item, int | float | complex) or getattr(item, "shape", None) == ()


def as_arrays(name: str, tree: Any) -> Any:
    """``tree`` with every leaf, and every list of numbers, made an array."""
    require_unmasked(name, tree)

    def convert(leaf: Any) -> Any:
        if leaf is None or _lacks_a_number(leaf):
            raise ValueError(f"{name} holds None. Write a number, or inf for a missing bound.")
        try:
            return stored(leaf)
        except (TypeError, ValueError) as error:
            raise TypeError(f"{name} must be real numbers, arrays or a pytree of them, not {leaf!r}.") from error

    # Elsewhere None is an empty subtree, as in the parameters that equinox.partition gives.
    return jax.tree.map(
        convert, tree, is_leaf=lambda node: tree is None or is_array_literal(node) or _lacks_a_number(node)
    )


def in_order(name: str, tree: Any, labels: tuple[Any, ...]) -> Any:
    """``tree``, with each series, and the columns of each frame, in the order of the ``labels`` that its leaf has."""
    leaves, structure = jax.tree.flatten(tree)
    if len(leaves) != len(labels) or not any(labels):
        return tree
    for place, (own, wanted) in enumerate(zip(map(labels_of, leaves), labels, strict=True)):
        if own and wanted and own != wanted:
            if set(own) != set(wanted) or len(set(own)) < len(own):
                raise ValueError(f"{name} has the labels {own}, but needs {wanted}. Give it those, once each.")
            leaves[place] = leaves[place].take([own.index(label) for label in wanted], axis=leaves[place].ndim - 1)
    return jax.tree.unflatten(structure, leaves)


def spread(prefix: Any, tree: Any) -> Any:
    """Repeat each leaf of ``prefix`` over the matching branch of ``tree``."""
    return jax.tree.map(lambda leaf, branch: jax.tree.map(lambda _: leaf, branch), prefix, tree)


@dataclasses.dataclass(frozen=True)
class Layout:
    """The structure and leaf shapes of a point. If a leaf was given as a pandas series, it has ``labels``."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    labels: tuple[Any, ...] = ()

    @classmethod
    def of(cls, point: Any) -> "Layout":
        """The layout of a pytree of arrays."""
        leaves, structure = jax.tree.flatten(point)
        return cls(structure, tuple(tuple(leaf.shape) for leaf in leaves))

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return sum(map(math.prod, self.shapes))

    def flatten(self, point: Any, name: str = "x", broadcast: bool = False) -> Any:
        """The coordinates of ``point`` as one vector."""
        require_unmasked(name, point)
        point = in_order(name, point, self.labels)
        xp: Any = jnp if is_traced(point) else np
        template = self.unflatten(np.zeros(self.size))
        if jax.tree.structure(point) != self.structure:
            point = as_arrays(name, point)
        try:
            point = spread(point, template) if broadcast else point
            leaves = [stored(leaf) for leaf in self.structure.flatten_up_to(point)]
            if broadcast:
                leaves = [xp.broadcast_to(a, shape) for a, shape in zip(leaves, self.shapes, strict=True)]
            if any(a.shape != s and not a.size == 1 == math.prod(s) for a, s in zip(leaves, self.shapes, strict=True)):
                raise ValueError
        except (TypeError, ValueError):
            raise ValueError(
                f"{name} must have the shape of the domain's points, {jax.tree.map(np.shape, template)}, "
                f"not {jax.tree.map(np.shape, point)}."
            ) from None
        return xp.concatenate([leaf.reshape(-1) for leaf in leaves])

    def unflatten(self, flat: Any) -> Any:
        """The point whose coordinates lie along the last axis of ``flat``."""
        leaves, first = [], 0
        for shape in self.shapes:
            last = first + math.prod(shape)
            leaves.append(flat[..., first:last].reshape(flat.shape[:-1] + shape))
            first = last
        return self.structure.unflatten(leaves)

    def paths(self) -> list[str]:
        """A label for each coordinate, such as ``peak.width[1]``. One that has no name begins with x."""
        found = []
        leaves = jax.tree.leaves_with_path(self.unflatten(np.zeros(self.size)))
        for (path, leaf), labels in itertools.zip_longest(leaves, self.labels):
            keys = (str(k) if hasattr(k, "idx") else f".{jax.tree_util.keystr((k,), simple=True)}" for k in path)
            ends = [str(list(index)) if index else "" for index in np.ndindex(leaf.shape)]
            stem = "".join(keys)
            found += [
                stem + end
                for end in ([f".{label}" for label in labels] if labels and len(labels) == len(ends) else ends)
            ]
        return [path[1:] if path.startswith(".") else f"x{path}" for path in found]

    def name(self, index: SupportsIndex) -> str:
        """How a user would write one coordinate, such as ``x['w'][2]``."""
        for path, indices in jax.tree.leaves_with_path(self.unflatten(np.arange(self.size))):
            for position in np.argwhere(indices == index):
                place = f"[{', '.join(map(str, position))}]" if indices.ndim else ""
                return f"x{jax.tree_util.keystr(path)}{place}"
        raise IndexError(index)
