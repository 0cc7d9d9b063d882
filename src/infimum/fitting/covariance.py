"""The uncertainty of a fit's parameters, from the objective's curvature."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from infimum.base.arrays import dot, select, zeros_for
from infimum.base.checks import is_traced
from infimum.engine.rows import Workload
from infimum.fitting.curvature import Curvature, Notes, curvature_at, located
from infimum.fitting.evaluations import length
from infimum.fitting.remarks import warn_of
from infimum.fitting.rows import Computation, for_each_fit
from infimum.problem.precision import problem_entry
from infimum.problem.problem import Problem


@problem_entry
def covariance(
    problem: Problem,
    x: Any,
    *,
    absolute_sigma: bool = False,
    time_limit: float | None = None,
    progress: bool = False,
    threads: int | None = None,
    devices: Any = None,
) -> Any:
    r"""The covariance of the parameters ``x`` that minimise a fit, as a matrix over the flattened x.

    For a ``sum_of_squares`` it is $s^2 (J^T J)^{-1}$, with $s^2 = \sum r^2 / (m - n)$ for m residuals that count and
    n free parameters. For a ``negative_log_likelihood`` it is the inverse of the Hessian. For a robust loss with
    half-slope $\psi$, it is $s^2 (J^T \psi' J)^{-1}$, with $s^2 = \sum \psi^2 / (m - n)$ over the mean of $\psi'$,
    times Huber's factor K for few data (1981).

    A parameter that the data do not determine has variance inf, and a pinned one 0. One that is at a bound or a kink,
    or is an integer, gets NaN, and is held there for the sake of the others. It fits ``jit`` and ``vmap``. With
    ``PerRun`` inputs, x and the result have the run as first axis.

    Args:
        absolute_sigma: The residuals are already divided by their true deviations, so that s is 1, as in SciPy.
        time_limit, progress, threads, devices: For ``PerRun`` inputs, as in ``study``. A run not reached gets NaN.

    >>> t, y = jnp.array([0.0, 1.0]), jnp.array([1.0, 3.0])
    >>> line = im.Problem(im.sum_of_squares(lambda p: (p[0] + p[1] * t - y) / 0.5), im.Box([-9, -9], [9, 9]))
    >>> np.round(im.covariance(line, [1.0, 2.0], absolute_sigma=True).tolist(), 3).tolist()
    [[0.25, -0.25], [-0.25, 0.5]]
    """
    workload = Workload.of(time_limit, progress, threads, devices)
    matrix, _ = _found(Computation("covariance", _covariance, 1), problem, x, absolute_sigma, workload)
    return workload.driver.delivered(matrix)


@problem_entry
def standard_errors(
    problem: Problem,
    x: Any,
    *,
    absolute_sigma: bool = False,
    time_limit: float | None = None,
    progress: bool = False,
    threads: int | None = None,
    devices: Any = None,
) -> Any:
    """The standard errors of the parameters ``x`` that minimise a fit, in the shape of x.

    They are the roots of the diagonal of ``covariance``, which says what is assumed, and what inf and NaN mean.
    Near a bound or in a bent valley, ``profile_intervals`` is the better guide.

    >>> y = jnp.array([1.0, 2.0, 3.0, 6.0])
    >>> problem = im.Problem(im.sum_of_squares(lambda p: p[0] - y), im.Box([0], [9]))
    >>> round(float(im.standard_errors(problem, [3.0])[0]), 2)  # That of a mean.
    1.08
    """
    workload = Workload.of(time_limit, progress, threads, devices)
    errors, problem = _found(Computation("standard_errors", _errors, 1), problem, x, absolute_sigma, workload)
    return workload.driver.delivered(problem.domain.layout.unflatten(errors))


def _found(
    computation: Computation, problem: Problem, x: Any, absolute_sigma: Any, workload: Workload
) -> tuple[Any, Problem]:
    (result, notes), problem = for_each_fit(computation, problem, x, as_flag(absolute_sigma), workload)
    require_freedom(problem, notes.freedom, absolute_sigma)
    warn_of(notes, absolute_sigma, problem.domain.layout)
    return result, problem


def as_flag(absolute_sigma: Any) -> Any:
    """``absolute_sigma`` as one boolean."""
    if not is_traced(absolute_sigma) and (np.ndim(absolute_sigma) or absolute_sigma not in (True, False)):
        raise TypeError("absolute_sigma must be True or False. Divide the residuals by their deviations yourself.")
    return absolute_sigma if is_traced(absolute_sigma) else np.bool_(absolute_sigma)


def require_freedom(problem: Problem, freedom: Any, absolute_sigma: Any) -> None:
    """Refuse a fit that has too few residuals whatever its data. Where a mask leaves too few, the errors are inf."""
    where = getattr(problem.fun if problem.host is None else problem.host.terms, "where", None)
    if not is_traced(freedom) and where is None and not absolute_sigma and np.all(np.asarray(freedom) <= 0):
        raise ValueError(
            "The residuals leave no degree of freedom to estimate their deviation from. Add data, "
            "or divide each by its known deviation and pass absolute_sigma=True."
        )


def curvature_of(problem: Problem, x: Array, is_absolute: Any, is_exact: bool) -> Curvature:
    point, is_inside = located(problem.domain, x)
    found = curvature_at(problem, point, is_absolute, is_exact)
    found = found._replace(
        notes=select(is_inside, found.notes, Notes(found.notes.freedom, *zeros_for(found.notes[1:])))
    )
    return found._replace(flags=jnp.where(is_inside, found.flags, jnp.nan), has_failed=found.has_failed & is_inside)


def _errors(problem: Problem, x: Array, is_absolute: Any, is_exact: bool) -> tuple[Any, Array]:
    found = curvature_of(problem, x, is_absolute, is_exact)
    return (jnp.where(found.flags == 0, length(found.factor), found.flags), found.notes), found.has_failed


def _covariance(problem: Problem, x: Array, is_absolute: Any, is_exact: bool) -> tuple[Any, Array]:
    found = curvature_of(problem, x, is_absolute, is_exact)
    matrix = dot(found.factor, found.factor.T)
    has_underflowed = (jnp.diag(matrix) < jnp.finfo(x.dtype).tiny) & jnp.any(found.factor != 0, axis=1)
    flags = jnp.where(has_underflowed & (found.flags == 0), jnp.nan, found.flags)
    is_sound = (flags == 0) & (flags == 0)[:, None]
    matrix = jnp.where(is_sound, (matrix + matrix.T) / 2, jnp.where(jnp.eye(len(x), dtype=bool), flags, jnp.nan))
    return (matrix, found.notes), found.has_failed
