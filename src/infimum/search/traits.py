"""What a method needs of a problem, and what it promises of its own steps."""

from typing import NamedTuple


class Traits(NamedTuple):
    """One record for a method, which sets a field by a class attribute or property of the same name."""

    # Needs. A wrapper has all those of the methods inside it.
    uses_gradient: bool = False
    uses_residuals: bool = False
    needs_slopes: bool = False
    needs_continuum: bool = True
    needs_uniform_law: bool = False
    # Promises. A wrapper changes the steps, so it makes only its own.
    draws_independently: bool = False
    restarts_independently: bool = False
    recommends: bool = False
    shrinks_steps: bool = False
    is_local: bool = False
    fits_any_batch: bool = False
    spares_by_first: bool = False


_NEEDS = Traits._fields[: Traits._fields.index("draws_independently")]


def joint_needs(records: list[Traits]) -> Traits:
    """Whatever any of them needs, and no promise."""
    return Traits(*(any(getattr(record, name) for record in records) for name in _NEEDS))
