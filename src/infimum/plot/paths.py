"""A search in two dimensions."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from infimum.base import checks
from infimum.base.arrays import real
from infimum.base.draws import key_data
from infimum.plot._axes import axes, with_legend
from infimum.problem.problem import Problem
from infimum.search.binding import bind
from infimum.search.method import Method
from infimum.solver.minimize import chosen_method
from infimum.studies.sampling import sample


def path(
    problem: Problem, method: Method | None = None, *, key: Any, max_evals: int, x0: Any = None, ax: Any = None
) -> Any:
    """Run a search in two variables, and draw its trials and improvements over the objective's contours.

    >>> ax = im.plot.path(im.problems.branin(), im.SolisWets(), key=0, max_evals=100)
    """
    search = bind(chosen_method(method, False), problem, checks.size("max_evals", max_evals), None, 1, is_flat=True)
    domain = problem.domain
    if domain.layout.size != 2 or domain.dim != 2:
        raise ValueError(
            f"path draws two free variables, but this domain has {domain.layout.size} with dim {domain.dim}."
        )

    def step(state: Any, _: Any) -> Any:
        following, info = search.step(state, key_data(key))
        return following, (domain.layout.flatten(info.x), info.improved, search.is_running(state.run))

    points, improved, is_running = map(np.asarray, jax.lax.scan(step, search.init(key, x0), length=max_evals)[1])
    points, improved = points[is_running], improved[is_running]
    outline = jax.vmap(domain.layout.flatten)(sample(domain, 0, 2000)) if domain.is_bounded() else points
    low, high = np.min(outline, axis=0), np.max(outline, axis=0)
    grid = np.stack(np.meshgrid(*np.linspace(low, high, 200).T), axis=-1)

    def height(x: Any) -> Any:
        point = domain.locate(x)
        return jnp.where(
            domain.contains(point), problem.value(domain.retract(point, domain.anchor), jax.random.key(0)), jnp.nan
        )

    heights = np.ma.masked_invalid(jax.vmap(jax.vmap(height))(real(grid)))
    ax = axes(ax, xlabel=domain.layout.name(0), ylabel=domain.layout.name(1))
    levels = np.unique(np.quantile(heights.compressed(), np.linspace(0, 1, 16) ** 2))
    if len(levels) > 1:
        shades = [(0.45 + 0.5 * share,) * 3 for share in np.linspace(0, 1, len(levels))]
        ax.contourf(grid[..., 0], grid[..., 1], heights, levels, colors=shades)
    ax.plot(*points.T, ".", color="C0", markersize=3, label="trials")
    ax.plot(*points[improved].T, "o-", color="C1", markersize=4, label="improvements")
    ax.plot(*points[improved][-1:].T, "*", color="C3", markersize=12, label="best")
    return with_legend(ax)
