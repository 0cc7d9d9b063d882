"""Confidence intervals from profile likelihood."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from infimum.base import checks
from infimum.base.arrays import epsilon, integer, is_first_least, larger, pick, real, select, smaller
from infimum.base.draws import Draws, as_key_pair, key_data
from infimum.engine.rows import Workload
from infimum.fitting import evaluations
from infimum.fitting.continuation import Profile
from infimum.fitting.covariance import as_flag, require_freedom
from infimum.fitting.curvature import Curvature, curvature_at, located
from infimum.fitting.deviance import Deviance, LocalModel
from infimum.fitting.directions import is_movable
from infimum.fitting.intervals import Intervals
from infimum.fitting.kinks import first_changes
from infimum.fitting.remarks import warn_of
from infimum.fitting.rows import Computation, for_each_fit
from infimum.fitting.sides import Sides
from infimum.problem.precision import problem_entry
from infimum.problem.problem import Problem

# Student's quantiles are listed up to this many degrees of freedom, and are linear in its inverse beyond.
_LISTED = 512
# One start in this many lies near x, since uniform ones are of little use within very wide bounds;
_NEAR_ONE_IN = 4
# and it is about this many standard errors away.
_NEAR_ERRORS = 8
# A fit is better than x if it is lower by this share of the threshold: about a fifth of a standard error away.
_BETTER = 0.01
# Profiles are followed from at most this many separate minima.
_MINIMA = 8
# A point is beyond the intervals so far if it is outside by this share of their width.
_BEYOND = 2e-3
# Rounding of this share of the threshold can move an end by a tenth of its distance from x.
_SPOILED = 0.2


@problem_entry
def profile_intervals(
    problem: Problem,
    x: Any,
    *,
    key: Any,
    level: float = 0.95,
    absolute_sigma: bool = False,
    starts: int = 24,
    time_limit: float | None = None,
    progress: bool = False,
    threads: int | None = None,
    devices: Any = None,
) -> Intervals:
    r"""Each parameter's confidence interval by profile likelihood, as a pair ``(lower, upper)`` shaped like x.

    An interval spans the values at which the other parameters can keep the objective within a threshold of its
    minimum. For a ``sum_of_squares`` that is $s^2 t^2$, with s as in ``covariance`` and Student's quantile t (Bates and
    Watts 1988). With ``absolute_sigma`` it is the quantile of $\chi^2_1$, and for a
    ``negative_log_likelihood`` half of that. The intervals keep to the domain and need not be symmetric.

    The pair also has ``is_open``, which marks the ends that the data do not set: those are the domain's end, or inf.
    If a better fit than x turns up, ``found_better`` is true, the pair's ``x`` is that fit, and a warning is given
    outside ``jit``. It fits ``jit`` and ``vmap``. With ``PerRun`` inputs, x and the result have the run as first axis.

    Args:
        key: An integer or a JAX key, for the starts.
        absolute_sigma: The residuals are already divided by their true deviations.
        starts: The descents from random points that look for other minima. An interval spans all that are
            found below the threshold. With 0 it is that of the minimum at x alone.
        time_limit, progress, threads, devices: For ``PerRun`` inputs, as in ``study``. A run not reached gets NaN.

    >>> counts = jnp.array([1.0, 0.0, 2.0, 1.0])
    >>> poisson = im.negative_log_likelihood(lambda rate: jnp.sum(rate - counts * jnp.log(rate)))
    >>> lower, upper = im.profile_intervals(im.Problem(poisson, im.Box(0.01, 20)), 1.0, key=0)
    >>> print(f"{lower:.2f} to {upper:.2f}")
    0.31 to 2.32
    """
    if checks.is_traced(level) or level is None or np.ndim(level):
        raise TypeError("level must be one plain number, such as 0.95. It cannot be traced.")
    checks.fraction("level", level)
    starts = checks.size("starts", starts, 0)
    options = _Options(key_data(key), _squared_quantiles(float(level)).copy(), as_flag(absolute_sigma))
    workload = Workload.of(time_limit, progress, threads, devices)
    found, problem = for_each_fit(
        Computation("profile_intervals", _Search(starts), starts + 8), problem, x, options, workload
    )
    (lower, upper), are_open, is_better, best, notes = found
    require_freedom(problem, notes.freedom, absolute_sigma)
    warn_of(notes, absolute_sigma)
    if not checks.is_traced(is_better) and (count := np.count_nonzero(is_better)):
        which = f" in {count:,} of {len(is_better):,} runs" if np.ndim(is_better) else ""
        checks.warn(
            f"A better fit than x was found{which}. It is the result's x, and found_better is true there. "
            "Search again from it, or with more evaluations."
        )
    shaped = problem.domain.layout.unflatten
    ends = Intervals(shaped(lower), shaped(upper), (shaped(are_open[0]), shaped(are_open[1])), is_better, shaped(best))
    return workload.driver.delivered(ends)


@functools.lru_cache(maxsize=16)
def _squared_quantiles(level: float) -> Any:
    """The normal law's, and then Student's for 1, 2, ... degrees of freedom."""
    from scipy import special

    tail = (1 - level) / 2
    return np.append(special.ndtri(tail), special.stdtrit(np.arange(1, _LISTED + 1), tail)) ** 2


class _Options(NamedTuple):
    key: Any
    quantiles: Any
    is_absolute: Any

    def threshold(self, size: Array, freedom: Array) -> Array:
        """The rise of the deviance, if the residuals' scatter has this size."""
        table = real(self.quantiles)
        listed = pick(table, jnp.arange(_LISTED + 1) == jnp.clip(freedom, 1, _LISTED))
        student = jnp.where(freedom > _LISTED, table[0] + (listed - table[0]) * _LISTED / freedom, listed)
        estimated = jnp.maximum(student * size**2 / larger(freedom, 1), jnp.finfo(table.dtype).tiny)
        return jnp.where(self.is_absolute | (freedom == jnp.inf), table[0], estimated)


@dataclasses.dataclass(frozen=True)
class _Search:
    """All the intervals of one fit."""

    starts: int

    def __call__(self, problem: Problem, x: Array, options: _Options, is_exact: bool) -> tuple[Any, Array]:
        problem, x = _frozen((problem, x))
        point, is_sound = located(problem.domain, x)
        local = curvature_at(problem, point, options.is_absolute, is_exact)
        size, count, is_relative = local.scatter.size, local.scatter.count, ~jnp.asarray(options.is_absolute)
        is_sound &= ~jnp.isinf(size) & ~(local.has_failed & is_exact)
        unit = jnp.where(is_relative & (size > 0) & (count < jnp.inf), size / jnp.sqrt(count), 1)
        deviance = Deviance(
            problem, local.scale, unit, larger(count, 1), local.steps, _stiffness(problem, point, local), is_exact
        )
        sides = Sides(problem.domain, point, local.scale)

        first, rough = deviance.at(point, is_sound), options.threshold(size / unit, local.notes.freedom)
        is_sound &= first.is_usable
        starts = self._starts(problem, point, local, options.key)
        minima = jax.vmap(deviance.descended, (0, None, None))(starts, jnp.nan_to_num(rough), is_sound)
        minima = minima._replace(point=jax.vmap(sides.unwrapped)(minima.point))
        # Of minima that are level but for rounding, the one at x comes first.
        values = minima.value - jnp.where(jnp.arange(len(starts)) == 0, deviance.noise(first), 0)
        best = jax.tree.map(lambda rows: pick(rows, is_first_least(values)), minima)
        threshold = options.threshold(_scatter(deviance, best, is_sound), local.notes.freedom)
        # An estimated deviation takes in the rounding of x by itself.
        noise = jnp.where(is_relative & (count < jnp.inf), 4 * epsilon() * best.value, deviance.noise(best))
        is_spoiled = is_sound & (noise > _SPOILED * threshold)
        is_rough = local.notes.is_rough & jnp.any(local.is_kink)  # So noisy that a profile would stick in its dips.
        is_sound &= (threshold > 0) & ~is_spoiled & ~is_rough

        are_low = minima.value <= best.value + threshold
        hull = _hull(deviance, best, threshold, sides, minima.point, are_low, is_sound)
        lacks_data = is_relative & (local.notes.freedom <= 0)
        limits = jax.vmap(lambda mask: sides.one(mask).limit)(jnp.eye(len(hull.positions), dtype=bool))
        positions = jnp.where(lacks_data, limits, jnp.where(hull.is_lost & ~hull.are_open, jnp.nan, hull.positions))
        ends, are_open = sides.for_user(positions, (hull.are_open | lacks_data) & sides.are_live)
        is_better = (
            is_sound & ~lacks_data & (hull.lowest[0] < first.value - _BETTER * threshold - 4 * deviance.noise(first))
        )
        better = jnp.where(is_better, problem.domain.coordinates(hull.lowest[1]), x)
        notes = local.notes._replace(is_spoiled=is_spoiled, is_rough=is_rough)
        found = tuple(jnp.where(is_sound, ends, jnp.nan)), tuple(are_open & is_sound), is_better, better, notes
        return found, hull.has_failed | local.has_failed

    def _starts(self, problem: Problem, point: Array, local: Curvature, key: Any) -> Array:
        """The point itself, and then random ones with the same integers."""
        domain, key_pair = problem.domain, as_key_pair(key)
        spread = jnp.fmin(_NEAR_ERRORS * larger(local.deviations, local.scale), domain.extent(point) / 4)

        def start(number: Array) -> Array:
            random = Draws(key_pair, number)
            near = point + spread * random.normal(domain.dim)
            drawn = jnp.where(number % _NEAR_ONE_IN == 0, near, domain.draw_start(random))
            return domain.retract(jnp.where(is_movable(domain, point), drawn, point), point)

        return (
            jnp.concatenate([point[None], jax.vmap(start)(jnp.arange(1, self.starts + 1))])
            if self.starts
            else point[None]
        )


def _stiffness(problem: Problem, point: Array, local: Curvature) -> Array:
    if not evaluations.is_likelihood(problem):
        return jnp.zeros_like(point)
    shares = jnp.max(first_changes(problem, point, jnp.eye(len(point)), local.is_kink, 0.5), axis=0)
    return jnp.where(shares > 0, (local.scale / (shares * problem.domain.extent(point))) ** 2, 0)


def _frozen(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if checks.is_traced(leaf) else leaf, tree)


def _scatter(deviance: Deviance, best: LocalModel, wanted: Array) -> Array:
    """The size of the best fit's residuals, which is no less than their rounding."""
    if evaluations.is_likelihood(deviance.problem):
        return real(1)
    size = evaluations.weighed_residuals(deviance.problem, best.point[None], wanted)[1].size
    return jnp.maximum(size / deviance.unit, deviance.blur(best))


class _Hull(NamedTuple):
    """The furthest end of each side so far, and the least deviance seen, with its point."""

    positions: Array
    are_open: Array
    is_lost: Array
    lowest: tuple[Array, Array]
    has_failed: Array


def _hull(
    deviance: Deviance, best: LocalModel, threshold: Array, sides: Sides, minima: Array, are_low: Array, wanted: Array
) -> _Hull:
    """Follows every side from the best fit, and again from any point below the threshold that is still outside."""
    count = len(sides.are_live)

    def follow(is_chosen: Array, is_live: Array, start: Array) -> Any:
        return Profile(deviance, best, threshold, sides.one(is_chosen)).followed(start, is_live)

    def widen(carry: Any) -> Any:
        number, hull, start, is_going = carry
        are_live = sides.are_live & ~hull.are_open & is_going
        ends, (values, points) = jax.vmap(follow, (0, 0, None))(jnp.eye(count, dtype=bool), are_live, start)
        reached, is_least = jax.vmap(sides.positions)(ends.point), is_first_least(values)
        positions = jnp.fmax(jnp.fmax(ends.position, jnp.diag(reached)), hull.positions)
        hull = _Hull(
            positions=positions,
            are_open=hull.are_open | (ends.is_open & (ends.position >= positions)),
            is_lost=hull.is_lost | jnp.isnan(ends.position),
            lowest=select(jnp.min(values) < hull.lowest[0], (jnp.min(values), pick(points, is_least)), hull.lowest),
            has_failed=hull.has_failed | jnp.any(ends.has_failed),
        )
        others = jnp.concatenate([jnp.where(are_low[:, None], minima, best.point), ends.point])
        widths = jnp.tile(jnp.sum(smaller(positions, jnp.max(reached, axis=0)).reshape(2, -1), axis=0), 2)
        beyond = jnp.max(jnp.nan_to_num((jax.vmap(sides.positions)(others) - positions) / jnp.abs(widths)), axis=1)
        is_going = (jnp.max(beyond) > _BEYOND) & (number + 1 < _MINIMA)
        return number + 1, hull, pick(others, is_first_least(-beyond)), is_going

    no = jnp.zeros(count, bool)
    hull = _Hull(sides.positions(best.point), no, no, (best.value, best.point), jnp.asarray(False))
    return lax.while_loop(lambda carry: carry[3], widen, (integer(0), hull, best.point, wanted))[1]
