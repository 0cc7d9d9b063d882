"""Gathers all that is reported of a fit."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from infimum.base import checks
from infimum.base.arrays import real
from infimum.engine.rows import Workload
from infimum.fitting.covariance import as_flag, curvature_of, require_freedom
from infimum.fitting.curvature import is_integer, located
from infimum.fitting.directions import open_directions
from infimum.fitting.evaluations import is_likelihood, length, loss_of
from infimum.fitting.kinks import rises_both_ways
from infimum.fitting.propagation import Spread
from infimum.fitting.report import Case, FitSummary, Found
from infimum.fitting.rows import Computation, for_each_fit
from infimum.problem.precision import problem_entry
from infimum.problem.problem import Problem
from infimum.search.status import first_status


@problem_entry
def fit_summary(
    problem: Problem,
    x: Any,
    *,
    absolute_sigma: bool = False,
    level: float = 0.95,
    time_limit: float | None = None,
    progress: bool = False,
    threads: int | None = None,
    devices: Any = None,
) -> FitSummary:
    r"""The report of a fit at its minimum ``x``: values, errors, intervals, correlations, $\chi^2$ and AIC.

    The errors are those of ``covariance``. An interval is $x \pm t s$, with Student's quantile t, or the normal one
    for a likelihood or with ``absolute_sigma`` (Bates and Watts 1988). The report says in words what
    cannot be taken at face value. With ``PerRun`` inputs, x has the run as first axis. It runs outside ``jit`` only.

    Args:
        absolute_sigma: The residuals are already divided by their true deviations.
        level: That of the intervals, and of those from ``propagate``.
        time_limit, progress, threads, devices: For ``PerRun`` inputs, as in ``study``. A run not reached gets NaN.

    >>> t, y = np.arange(4.0), np.array([1.0, 3.0, 4.0, 8.0])
    >>> line = im.sum_of_squares(lambda p: p["start"] + p["rate"] * t - y)
    >>> problem = im.Problem(line, im.Box(-9, {"start": 9, "rate": 9}))
    >>> fit = im.fit_summary(problem, im.minimize(problem, key=0, max_evals=200).x)
    >>> fit.to_pandas()["stderr"].round(2).to_dict()
    {'rate': 0.42, 'start': 0.79}
    >>> fit.propagate(lambda p: p["start"] + 4 * p["rate"])
    9.5 ± 1.2
    """
    if checks.is_tracing(problem, x, absolute_sigma, level):
        raise TypeError("fit_summary makes a report, which cannot be traced. Inside jit, use covariance.")
    if level is None or np.ndim(level):
        raise TypeError("level must be one plain number, such as 0.95.")
    checks.fraction("level", level)
    workload = Workload.of(time_limit, progress, threads, devices)
    found, first = for_each_fit(
        Computation("fit_summary", _summarised, 2), problem, x, as_flag(absolute_sigma), workload
    )
    require_freedom(first, found.notes.freedom, absolute_sigma)
    loss = None if is_likelihood(first) else loss_of(first)
    found = jax.device_get(found)
    if found.spread.x.ndim > 1:  # Where a run had nothing to fit, its x is any point.
        is_fitted = np.isfinite(found.objective) & (found.count != 0)
        found = found._replace(spread=found.spread._replace(x=np.where(is_fitted[:, None], found.spread.x, np.nan)))
    report = FitSummary(found, first.domain.layout, loss, bool(absolute_sigma), float(level))
    return workload.driver.delivered(report)


def _summarised(problem: Problem, x: Array, is_absolute: Any, is_exact: bool) -> tuple[Found, Array]:
    found, domain = curvature_of(problem, x, is_absolute, is_exact), problem.domain
    point, is_inside = located(domain, x)
    slopes, has_failed = domain.jacobian(point), jnp.isnan(found.distance) | found.notes.is_spoiled | ~is_inside
    corners = rises_both_ways(
        problem, point, open_directions(domain, point), found.is_sloped & ~has_failed, found.least_change
    )
    cases = first_status(
        (has_failed, Case.FAILED),
        (is_integer(domain, point), Case.WHOLE),
        (length(slopes) == 0, Case.PINNED),
        (found.notes.is_kink, Case.KINK),
        (jnp.isnan(found.flags), Case.BOUND),
        (jnp.isinf(found.flags), Case.UNDETERMINED),
        (jnp.any((slopes != 0) & corners, axis=1), Case.CORNER),
        otherwise=Case.PLAIN,
    )
    # With no degree of freedom left, no direction is flat and yet nothing is determined.
    flat = jnp.where((found.notes.freedom > 0) | jnp.asarray(is_absolute), found.flat, jnp.eye(len(x), domain.dim))
    spread = Spread(x, found.factor, flat, (cases == Case.FAILED) | (cases == Case.KINK), jnp.isnan(found.flags))
    stderr = jnp.where(found.flags == 0, length(found.factor), found.flags)
    # At a corner the slope is that of one side, and says nothing of where the minimum is.
    is_cornered = jnp.any(corners) & jnp.all(corners == found.is_sloped)
    has_no_data = found.scatter.count == 0
    distance = jnp.where(
        has_failed | has_no_data, jnp.nan, jnp.where(is_cornered | found.is_exact_fit, 0, found.distance)
    )
    value = jnp.where(is_inside, found.value, jnp.nan)
    summary = Found(
        spread, stderr, cases.astype(jnp.int8), value, found.scatter.count, real(found.free), distance, found.notes
    )
    return summary, found.has_failed
