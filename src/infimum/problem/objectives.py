"""Objectives that say more than their value, or whose value is computed elsewhere."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from infimum.base import checks
from infimum.base.arrays import AnyFunction, real
from infimum.base.data import aligned
from infimum.base.per_run import Deferrable, varies
from infimum.base.pytree import Node, static
from infimum.problem.host import HostFunction, real_parts
from infimum.problem.losses import ROBUST, Loss, rescaled
from infimum.problem.masks import called, mask_parts, masked
from infimum.problem.widening import with_wide_data


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class SumOfSquares:
    """The sum of the squares of what ``residuals`` returns. With ``takes_key``, a key comes before the args."""

    residuals: AnyFunction
    where: AnyFunction | None = None
    takes_key: bool = False

    def __eq__(self, other: object) -> bool:
        return self is other or (type(self) is type(other) is SumOfSquares and vars(self) == vars(other))

    def __hash__(self) -> int:
        return hash(type(self))

    def __repr__(self) -> str:
        return f"sum_of_squares({self.residuals!r}{'' if self.where is None else f', where={self.where!r}'})"

    def raw(self, x: Any, *args: Any) -> tuple[Array, Array | None]:
        """The residuals before any loss, as one real vector with 0 for those that do not count; and which do."""
        if (where := self.where) is None:
            return _flat(with_wide_data(self.residuals, x, args)), None

        def with_mask() -> tuple[Array, Array]:
            found = with_wide_data(self.residuals, x, args)
            vector, parts = _flat(found), mask_parts(jnp, called("where", where, *args[self.takes_key :]), found)
            return vector, jnp.concatenate([part.ravel() for part in parts])

        return masked(with_mask)

    def vector(self, *args: Any) -> Array:
        """The vector whose squares are summed."""
        return self.raw(*args)[0]

    def __call__(self, *args: Any) -> Array:
        if isinstance(self.residuals, HostFunction):
            return self.residuals(*args)
        return jnp.sum(self.vector(*args) ** 2)


class RobustSquares(SumOfSquares, Node, Deferrable):
    """A sum of losses. It is a pytree, so that a new ``scale`` does not recompile."""

    residuals: AnyFunction = static()
    where: AnyFunction | None = static(default=None)
    loss: Loss = static(default="soft_l1")
    scale: Any = 1.0

    def __post_init__(self) -> None:
        checks.positive("scale", self.scale)
        if self.scale is None or np.ndim(self.scale):
            raise ValueError("scale must be one number. Divide each residual by its own deviation instead.")
        self._set(scale=self.scale if checks.is_traced(self.scale) else float(self.scale))

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, loss={self.loss!r}, scale={self.scale})"

    def vector(self, *args: Any) -> Array:
        return rescaled(jnp, self.raw(*args)[0], self.loss, real(self.scale))


def _flat(residuals: Any) -> Array:
    """A complex residual counts as its two parts."""
    leaves = [jnp.ravel(jnp.asarray(leaf)) for leaf in jax.tree.leaves(residuals)]
    if not sum(leaf.size for leaf in leaves):
        raise ValueError("residuals must return an array or a pytree of arrays, with at least one number.")
    parts = [real(part) for leaf in leaves for part in ([leaf.real, leaf.imag] if jnp.iscomplexobj(leaf) else [leaf])]
    return parts[0] if len(parts) == 1 else jnp.concatenate(parts)


def _filled(array: Any) -> Any:
    return np.ma.filled(array * 1.0, np.nan) if isinstance(array, np.ma.MaskedArray) else array


@dataclasses.dataclass(frozen=True)
class HostTerms:
    """Applies a mask and a loss to the residuals of a host function."""

    where: AnyFunction | None = None
    loss: Loss = "linear"
    scale: float = 1.0

    def raw(self, result: Any, args: tuple[Any, ...]) -> tuple[list[Any], list[Any]]:
        """As ``SumOfSquares.raw``, but array by array. An entry that NumPy has masked may be left out too."""
        filled = jax.tree.map(_filled, result)
        parts = real_parts(result if self.where is None else filled)
        mask = True if self.where is None else aligned(self.where(*args), result)
        masks = mask_parts(np, mask, filled)
        sizes = np.cumsum([part.size for part in parts])[:-1]
        flags = np.split(np.concatenate([mask.ravel() for mask in masks]), sizes)
        masks = [mask.reshape(part.shape) for mask, part in zip(flags, parts, strict=True)]
        return [np.where(mask, part, 0).astype(float) for mask, part in zip(masks, parts, strict=True)], masks

    def __call__(self, result: Any, args: tuple[Any, ...]) -> list[Any]:
        parts = self.raw(result, args)[0]
        with np.errstate(all="ignore"):
            return parts if self.loss == "linear" else [rescaled(np, part, self.loss, self.scale) for part in parts]


@dataclasses.dataclass(frozen=True, repr=False)
class NegativeLogLikelihood:
    """What ``function`` returns, known to be minus the logarithm of a likelihood."""

    function: AnyFunction

    def __hash__(self) -> int:
        return hash(type(self))

    def __repr__(self) -> str:
        return f"negative_log_likelihood({self.function!r})"

    def __call__(self, x: Any, *args: Any) -> Any:
        return with_wide_data(self.function, x, args)


def is_fit(fun: Any) -> bool:
    """Whether an objective is a sum of squares or a likelihood."""
    return isinstance(fun, SumOfSquares | NegativeLogLikelihood)


def host_of(fun: Any) -> HostFunction | None:
    """The Python function behind an objective, if it is one."""
    inner = fun.residuals if isinstance(fun, SumOfSquares) else fun
    inner = inner.function if isinstance(inner, NegativeLogLikelihood) else inner
    return inner if isinstance(inner, HostFunction) else None


class ObjectiveElsewhereError(TypeError):
    """A method asked for the objective where there is only a stand-in."""


@dataclasses.dataclass(frozen=True)
class Elsewhere:
    """Stands in for an objective that a loop on the host evaluates, so that one compiled solver serves them all."""

    residual_count: int | None = None

    def __call__(self, *args: Any) -> Array:
        raise ObjectiveElsewhereError("This method calls the objective itself, so JAX must be able to trace it.")


def sum_of_squares(
    residuals: AnyFunction, *, where: AnyFunction | None = None, loss: Loss = "linear", scale: Any = 1.0
) -> AnyFunction:
    r"""The objective $\sum_i r_i^2$, where r is the array or pytree that ``residuals(x, *args)`` returns.

    Any method sees the sum. The default and ``LevenbergMarquardt`` use r itself, and need far fewer
    evaluations for it. ``residuals`` may be an ``on_host`` function, whose r reaches them only in
    ``minimize`` outside ``jit``.

    Args:
        where: ``where(*args)`` is true for the residuals that count, and broadcasts against them.
            The others may be NaN, and are not counted as data.
        loss: ``"soft_l1"``, ``"huber"``, ``"cauchy"``, ``"arctan"`` or a function, as in SciPy's ``least_squares``.
            For a ``scale`` C the objective is then $C^2 \sum_i \rho(r_i^2 / C^2)$, which is twice SciPy's cost.
        scale: The size of residual at which a robust loss leaves the square: SciPy's ``f_scale``.

    >>> t = jnp.linspace(0, 1, 10)
    >>> fit = im.sum_of_squares(lambda p, y: p[0] * jnp.exp(p[1] * t) - y, where=jnp.isfinite)
    >>> problem = im.Problem(fit, im.Box([0, -5], [10, 5]), args=((2 * jnp.exp(-t)).at[3].set(jnp.nan),))
    >>> [round(float(p), 3) for p in im.minimize(problem, key=0, max_evals=200).x]
    [2.0, -1.0]
    """
    if not callable(residuals):
        raise TypeError(f"sum_of_squares takes a function that returns residuals, not {type(residuals).__name__}.")
    if where is not None and not callable(where):
        raise TypeError("where must be a function of the problem's args, as lambda t, y: jnp.isfinite(y).")
    if not callable(loss):
        checks.one_of("loss", loss, "linear", *ROBUST)
    robust = RobustSquares(residuals, where, loss=loss, scale=scale)  # It checks scale.
    if not isinstance(residuals, HostFunction):
        return SumOfSquares(residuals, where) if loss == "linear" else robust
    if varies(scale) or checks.is_traced(scale):
        raise TypeError("For an on_host function, scale must be a plain number. Divide the residuals by one in args.")
    terms = None if where is None and loss == "linear" else HostTerms(where, loss, float(scale))
    return SumOfSquares(dataclasses.replace(residuals, is_vector=True, terms=terms, is_fit=True))


def negative_log_likelihood(f: AnyFunction) -> AnyFunction:
    r"""The objective ``f(x, *args)``, declared to be $-\ln L$ up to a constant. It may be an ``on_host`` function.

    It is minimised as it is. ``covariance`` and ``standard_errors`` then invert its Hessian, and
    ``profile_intervals`` lets it rise by half a quantile of $\chi^2_1$ (Wilks 1938).

    >>> counts = jnp.array([3.0, 5.0, 4.0, 4.0])
    >>> poisson = im.negative_log_likelihood(lambda rate: jnp.sum(rate - counts * jnp.log(rate)))
    >>> round(float(im.standard_errors(im.Problem(poisson, im.Box(0.1, 20)), 4.0)), 2)
    1.0
    """
    if not callable(f):
        raise TypeError(f"negative_log_likelihood takes a function of x, not {type(f).__name__}.")
    return NegativeLogLikelihood(dataclasses.replace(f, is_fit=True) if isinstance(f, HostFunction) else f)
