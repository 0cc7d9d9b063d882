"""Short text and notebook views of results."""

import html
from typing import Any

import jax
import numpy as np

from infimum.base.wide import WideArray
from infimum.search.status import Status


class Table:
    """Shows an object as a few labelled rows."""

    def _rows(self) -> dict[str, str]:
        return {name: brief(value, name) for name, value in vars(self).items() if name != "state"}

    def __repr__(self) -> str:
        rows = self._rows()
        width = max(map(len, rows))
        return "\n".join([type(self).__name__, *(f"  {name:>{width}}: {text}" for name, text in rows.items())])

    def _repr_html_(self) -> str:
        cell = '<td style="text-align: left">'
        rows = "".join(f"<tr><th>{name}</th>{cell}{html.escape(text)}</td></tr>" for name, text in self._rows().items())
        return f"<table><caption>{type(self).__name__}</caption>{rows}</table>"


def brief(value: Any, name: str = "") -> str:
    """A value, array or pytree on one line."""
    if isinstance(value, jax.core.Tracer) or not isinstance(value, jax.Array | np.ndarray | np.generic):
        is_leaf = jax.tree_util.all_leaves([value])
        return repr(value) if is_leaf else repr(jax.tree.map(brief, value)).replace("'", "")
    array = np.asarray(value)
    if name == "status":
        codes, counts = np.unique(array, return_counts=True)
        return ", ".join(f"{n:,} " * (array.ndim > 0) + Status(c).name for c, n in zip(codes, counts, strict=True))
    return " ".join(
        np.array2string(array, precision=12 if isinstance(value, WideArray) else 7, threshold=10, edgeitems=2).split()
    )
