"""The interval that a level set's least values give, whether it can be trusted yet, and why it never will be."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri

from infimum.base.arrays import dot, epsilon, real
from infimum.error_bar.level_sets import TOO_STICKY, LevelSet, measured_index
from infimum.error_bar.request import Counters, Request
from infimum.inference.intervals import factor
from infimum.search.status import Status, first_status

# Rounds in which nothing below a plateau is found before it counts as the bottom.
_IDLE_ROUNDS = 25
# Rounds in which the longest walks do not mix before the search gives up.
_FUTILE_ROUNDS = 12
# The values' spread must have fallen to this share of its greatest before they are taken to follow a power law.
_DEPTH = 1e-3
# The least of n uniform numbers is nearly always above this many n-ths.
_LEAST_SHARE = 0.2
# The index is raised by this many standard errors for each of the level's normal deviates: by one at 0.95.
_CAUTION = 0.6
# Rounds a variable after which no index will be found, and live points a variable that a shape needs.
_MOST_ROUNDS, _FEWEST_POINTS = 2000, 4


class Ends(NamedTuple):
    lower: Array
    rounding: Array
    tail_index: Array

    def upper(self, request: Request, counters: Counters, levels: LevelSet) -> Array:
        """It falls with any better point that the multistart check finds."""
        return (counters.fun if request.challenge else levels.values[0]) + self.rounding


def ends(request: Request, counters: Counters, levels: LevelSet) -> tuple[Ends, Array]:
    """The interval (2.86), widened for rounding and for the error of the index; and whether it is ready."""
    (alpha, error, is_steady), y, k = measured_index(levels), levels.values, request.k
    if request.tail_index is not None:
        alpha, error = request.tail_index, real(0)
    r, rounding = factor(k, alpha * jnp.exp(_CAUTION * ndtri(request.level) * error), 1 - request.level), _rounding(y)
    beyond = _fall_at_boundary(request, levels)
    lower = y[0] - r * jnp.maximum(y[k - 1] - y[0], rounding / 2) - rounding - beyond
    found = Ends(lower, rounding, real(alpha))
    # Stopping at the first narrow interval would favour the wrong ones. So wait until the
    # bulk of the values makes nearly any interval narrow enough.
    reach = ((k + 2 * k**0.5) / request.order) ** (1 / alpha) - (_LEAST_SHARE / request.order) ** (1 / alpha)
    is_small = r * reach * (alpha + 1) * levels.spreads[0] + 2 * rounding + beyond <= request.tol
    is_deep = (levels.spreads[0] < _DEPTH * levels.greatest_spread) & is_steady
    # Rounding may tie the least few values; only a plateau ties a quarter of them.
    is_untied = (y[max(k - 1, request.order // 4)] > y[0]) & (lower < y[0])
    return found, is_small & is_deep & is_untied & (found.upper(request, counters, levels) - lower <= request.tol)


def obstacle(request: Request, counters: Counters, levels: LevelSet, is_ready: Array) -> Array:
    """``RUNNING``, or why no further round can help."""
    y, mixing, dim = levels.values, levels.mixing, request.problem.domain.dim
    is_blurred = jnp.all(jnp.ptp(levels.points, axis=0) <= 4 * epsilon() * jnp.abs(levels.points[0]))
    # While the points leave a plateau at the top, their spread may be tiny, but it grows.
    is_blurred |= (levels.spreads[0] < jnp.minimum(_rounding(y), levels.spreads[1])) & (y[0] < y[levels.half])
    is_idle = levels.idle_rounds >= _IDLE_ROUNDS
    is_unmixed = (mixing.futile_rounds >= _FUTILE_ROUNDS) | (is_ready & (mixing.stickiness > TOO_STICKY))
    is_unmixed |= (mixing.worst > TOO_STICKY) & (request.steps is not None) | (
        request.order < _FEWEST_POINTS * (dim + 1)
    )
    return first_status(
        (is_idle & (counters.fun == jnp.inf), Status.NO_FINITE_VALUE),
        (is_blurred & ~is_ready, Status.PRECISION_EXHAUSTED),
        (is_unmixed, Status.POOR_MIXING),
        (is_ready, Status.RUNNING),
        (is_idle, Status.TIED_VALUES),
        (levels.rounds > _MOST_ROUNDS * (1 + dim), Status.NO_TAIL_INDEX),
        otherwise=Status.RUNNING,
    )


def _fall_at_boundary(request: Request, levels: LevelSet) -> Array:
    """What f would lose, at its slope in the level set, across the rim of the domain that no point enters.

    The rim lies along the way from the anchor, which may be far from the way in which f falls. That one comes from
    a regression of the values on the points, where the envelope makes the level set round.
    """
    domain, points, y, whitening = request.problem.domain, levels.points, levels.values, levels.envelope.whitening
    z, outward = dot(points - points[0], whitening.T), dot(whitening, points[0] - domain.anchor)
    uphill = dot((y - jnp.mean(y)) / (y[-1] - y[0]), z)
    slope = (y[-1] - y[0]) / jnp.ptp(dot(z, uphill))
    fall = domain.inset() * slope * jnp.abs(dot(outward, uphill))
    return real(jnp.where(fall < jnp.inf, fall, 0))


def _rounding(values: Array) -> Array:
    """The objective's rounding error. Cancellation inside it shows as values that tie on a coarse grid."""
    gaps = jnp.diff(values)
    grid = jnp.min(jnp.where(gaps > 0, gaps, jnp.inf))
    # Ties of the greatest value alone are a plateau.
    is_coarse = (jnp.sum((gaps == 0) & (values[1:] < values[-1])) > 2) & (jnp.sum(gaps > 0) > 2)
    return 2 * jnp.maximum(epsilon() * jnp.abs(values[0]), jnp.where(is_coarse, grid, 0))
