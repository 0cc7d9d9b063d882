"""Objectives that say more than their value, or whose value is computed elsewhere."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from infimum.base.arrays import real
from infimum.problem.host import HostFunction


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class SumOfSquares:
    """The sum of the squares of what ``residuals`` returns."""

    residuals: Callable[..., Any]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, SumOfSquares) and self.residuals == other.residuals

    def __hash__(self) -> int:
        return hash(type(self))

    def __repr__(self) -> str:
        return f"sum_of_squares({self.residuals!r})"

    def vector(self, *args: Any) -> Array:
        """The residuals as one real vector; a complex one counts as its two parts."""
        leaves = [jnp.ravel(jnp.asarray(leaf)) for leaf in jax.tree.leaves(self.residuals(*args))]
        if not sum(leaf.size for leaf in leaves):
            raise ValueError("residuals must return an array or a pytree of arrays, with at least one number.")
        parts = [
            real(part) for leaf in leaves for part in ([leaf.real, leaf.imag] if jnp.iscomplexobj(leaf) else [leaf])
        ]
        return parts[0] if len(parts) == 1 else jnp.concatenate(parts)

    def __call__(self, *args: Any) -> Array:
        if isinstance(self.residuals, HostFunction):
            return self.residuals(*args)
        return jnp.sum(self.vector(*args) ** 2)


class ObjectiveElsewhereError(TypeError):
    """A method asked for the objective where there is only a stand-in."""


@dataclasses.dataclass(frozen=True)
class Elsewhere:
    """Stands in for an objective that a loop on the host evaluates, so that one compiled solver serves them all."""

    residual_count: int | None = None

    def __call__(self, *args: Any) -> Array:
        raise ObjectiveElsewhereError("This method calls the objective itself, so JAX must be able to trace it.")


def sum_of_squares(residuals: Callable[..., Any]) -> Callable[..., Any]:
    r"""The objective $\sum_i r_i^2$, where r is the array or pytree that ``residuals(x, *args)`` returns.

    Any method sees the sum. The default and ``LevenbergMarquardt`` use r itself, and need far fewer
    evaluations for it. ``residuals`` may be an ``on_host`` function, whose r reaches them only in
    ``minimize`` outside ``jit``.

    >>> t = jnp.linspace(0, 1, 10)
    >>> fit = im.sum_of_squares(lambda p, y: p[0] * jnp.exp(p[1] * t) - y)
    >>> problem = im.Problem(fit, im.Box([0, -5], [10, 5]), args=(2 * jnp.exp(-t),))
    >>> [round(float(p), 3) for p in im.minimize(problem, key=0, max_evals=200).x]
    [2.0, -1.0]
    """
    if not callable(residuals):
        raise TypeError(f"sum_of_squares takes a function that returns residuals, not {type(residuals).__name__}.")
    if isinstance(residuals, HostFunction):
        return SumOfSquares(dataclasses.replace(residuals, is_vector=True))
    return SumOfSquares(residuals)
