"""Refuses a search that cannot fit in memory, before any is taken."""

from typing import Any

from infimum.base import checks
from infimum.base.draws import as_key_pair
from infimum.engine import jaxprs, programs
from infimum.engine.tracing import trace

# A step holds its state twice: before and after.
_COPIES = 2
# Beside its coordinates, each point of a block has about this many numbers: its value, its draws and its counts.
_PER_POINT = 8
_CURE = "Lower batch or the population, or in many dimensions use a method with no matrix, such as SolisWets."


def require_room_for_points(name: str, count: int | None, dim: int) -> None:
    """Raise if ``count`` points cannot be held at once."""
    numbers = _COPIES * (count or 1) * (dim + _PER_POINT)
    checks.fits_memory(f"{name}={count or 1:,} in dimension {dim:,}", numbers, f"Lower {name}.")


def with_room(search: Any) -> Any:
    """``search``, unless its state is too large. Only one that might be is traced to find out."""
    dim, block = search.problem.domain.dim, search.method.block or 1
    require_room_for_points("batch", block, dim)
    if block * dim**2 > checks.FEW_NUMBERS:
        numbers = _COPIES * programs.derived(_largest_state, search, is_stored=True)
        checks.fits_memory(f"This method, with {block:,} points a step in dimension {dim:,},", numbers, _CURE)
    return search


def _largest_state(search: Any) -> int:
    traced = trace(lambda search: search.asked(search.first_run(as_key_pair(0), None), as_key_pair(0)), search).jaxpr
    return max(sum(array.size for array in traced.out_avals), jaxprs.largest_array(traced))
