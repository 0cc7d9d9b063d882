"""The uncertainty of a fit's parameters."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from infimum.base.arrays import dot, epsilon, norm, real
from infimum.base.settings import lenient
from infimum.problem.arguments import host_arguments
from infimum.problem.objectives import SumOfSquares
from infimum.problem.problem import Problem, require_problem
from infimum.search.measuring import jacobian


@lenient
def standard_errors(problem: Problem, x: Any) -> Any:
    r"""The standard errors of the parameters ``x`` that minimise a ``sum_of_squares``, in the shape of x.

    They are the roots of the diagonal of $s^2 (J^T J)^{-1}$, with $s^2 = \sum r^2 / (m - n)$ for m residuals
    and n free parameters: the usual linearised errors, for independent residuals of one variance. A
    parameter that the data do not determine gets inf, and a pinned or integer one 0. They ignore
    inequalities, so they mislead at a bound. It fits jit and vmap; an ``on_host`` function is called 2n + 1 times.

    >>> y = jnp.array([1.0, 2.0, 3.0, 6.0])
    >>> problem = im.Problem(im.sum_of_squares(lambda p: p[0] - y), im.Box([0], [9]))
    >>> round(float(im.standard_errors(problem, [3.0])[0]), 2)  # That of a mean.
    1.08
    """
    require_problem(problem)
    domain = problem.domain
    if not isinstance(problem.fun, SumOfSquares) or problem.noisy:
        raise ValueError(
            "standard_errors needs residuals: write the objective as sum_of_squares(residuals), with no noise."
        )
    if not (domain.is_continuous and domain.has_volume and domain.dim):
        raise ValueError(
            "standard_errors needs free, continuous parameters. Eliminate equalities with Polytope or Surface."
        )
    point = domain.encode(x)
    if problem.host is None:
        residuals, slopes = problem.residuals(point), jacobian(problem.residuals, point)
    else:
        residuals, slopes = _by_differences(problem, point)
    is_real = domain.grain(point) == 0
    if len(residuals) <= domain.dim:
        raise ValueError(
            f"{len(residuals)} residuals leave no degree of freedom for {domain.dim} parameters. Add data."
        )
    lengths = norm(slopes.T)
    lengths = jnp.where((lengths > 0) & is_real, lengths, 1)
    _, sizes, axes = jnp.linalg.svd(slopes * is_real / lengths, full_matrices=False)
    is_known = sizes > (epsilon() if problem.host is None else epsilon() ** (2 / 3)) * domain.dim * 4 * sizes[0]
    effects = dot(domain.jacobian(point) * is_real / lengths, axes.T)
    variance = jnp.sum(residuals**2) / (len(residuals) - jnp.sum(is_known))
    errors = jnp.sqrt(variance) * norm(jnp.where(is_known, effects / sizes, 0))
    is_unknown = norm(jnp.where(is_known, 0, effects)) > epsilon() ** 0.25 * norm(effects)
    return domain.layout.unflatten(jnp.where(is_unknown, jnp.inf, errors))


def _by_differences(problem: Problem, point: Array) -> tuple[Array, Array]:
    """The residuals, and their Jacobian from a feasible point on each side along each axis."""
    domain, found = problem.domain, dict[int, Any]()
    sizes = jnp.where(point == 0, 1e-3 * domain.extent(point), jnp.minimum(jnp.abs(point), domain.extent(point)))
    moves = jnp.diag(epsilon() ** (1 / 3) * (sizes if domain.has_users_origin else domain.extent(point)))
    points = jax.vmap(domain.retract, (0, None))(point + jnp.concatenate([0 * moves[:1], moves, -moves]), point)
    assert problem.host is not None
    rows = list(range(len(points)))
    problem.host.fill(found, (jax.device_get(jax.vmap(domain.decode)(points)),), host_arguments(problem.args), rows)
    values, dim = np.array([found[row] for row in rows]), domain.dim
    offsets = np.asarray(points[1 : dim + 1] - points[dim + 1 :], np.float64) / np.diag(moves)
    slopes = np.linalg.lstsq(offsets, values[1 : dim + 1] - values[dim + 1 :])[0].T / np.diag(moves)
    return real(values[0]), real(slopes)
