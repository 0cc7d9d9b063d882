"""What a user is told, in words, of a fit whose errors cannot be taken at face value."""

from typing import Any

import jax
import numpy as np

from infimum.base.checks import is_traced, warn
from infimum.base.layout import Layout
from infimum.fitting.curvature import Notes

# Idle residuals that are this share of the degrees of freedom shrink the errors by 5%. One alone may be an origin.
_IDLE_SHARE = 0.1

KINK = "at a kink or a jump, where curvature gives no error: use profile_intervals"
SPOILED = (
    "Rounding hides the changes in the objective that matter, so the result is NaN. Fit in 64 bits, outside jit or "
    "with dtype=np.float64 in Problem, or subtract a constant from each term of the objective"
)
ROUGH = (
    "The objective is too rough at x for differences to follow, so the result is NaN. Tighten its solver's tolerance, "
    "or keep more of its digits"
)
IDLE = (
    "Many residuals are 0 whatever x, as those with a deviation of inf are. They count as data, which makes the errors "
    "too small: leave them out with where= in sum_of_squares"
)


def has_idle(notes: Notes, absolute_sigma: Any) -> Any:
    """Whether residuals that say nothing have shrunk the estimated deviation."""
    is_many = (notes.idle > 1) & (notes.idle > _IDLE_SHARE * notes.freedom)
    return np.asarray(is_many) & (not absolute_sigma)


def in_runs(flags: Any) -> str:
    """How many runs these flags mark, if there are runs."""
    return f" (in {np.count_nonzero(flags):,} of {len(flags):,} runs)" if np.ndim(flags) else ""


def warn_of(notes: Notes, absolute_sigma: Any, layout: Layout | None = None) -> None:
    """Outside a trace. Kinks are named if there is a ``layout``."""
    if is_traced(notes, absolute_sigma):
        return
    notes = jax.device_get(notes)
    found = [(SPOILED, notes.is_spoiled), (ROUGH, notes.is_rough), (IDLE, has_idle(notes, absolute_sigma))]
    if layout is not None:
        kinks = notes.is_kink & ~notes.is_rough[..., None]
        found += [
            (f"{layout.name(i)} is {KINK}", kinks[..., i])
            for i in np.flatnonzero(kinks.reshape(-1, layout.size).any(0))
        ]
    for words, flags in found:
        if np.any(flags):
            warn(f"{words}{in_runs(flags)}.")
