"""Numbers that may change as a search goes, written as in optax."""

from collections.abc import Callable
from typing import Any

from jax import Array

from infimum.base.arrays import real

Schedule = float | Callable[[Array], Any]


def value_at(schedule: Schedule, count: Array) -> Array:
    """A constant, or a function of the count of steps or iterations so far, which starts at 0."""
    return real(schedule(count) if callable(schedule) else schedule)


def checked_schedule(name: str, schedule: Any, check: Callable[[str, Any], None]) -> Any:
    """A function, None, or a number that passes ``check``."""
    if schedule is None or callable(schedule):
        return schedule
    check(name, schedule)
    return float(schedule) if isinstance(schedule, int) else schedule
