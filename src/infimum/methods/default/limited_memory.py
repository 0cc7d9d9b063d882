"""The default's descent in many dimensions: L-BFGS in memory that is linear in them."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from infimum.base.arrays import epsilon, integer, larger, max_norm, norm, real, select, unit
from infimum.base.pytree import Node
from infimum.engine.loops import when
from infimum.methods.parts.gradients import free_gradient, scale_at
from infimum.methods.parts.offsets import least_offset
from infimum.problem.domain import Domain
from infimum.search.run import Run, Trial

_PAIRS = 8  # Of steps and changes of gradient that are kept, as is usual.
_FAILURES = 4  # Line searches in a row, each shorter, before it starts again.


class _History(Node):
    """The latest steps and changes of gradient, newest first, in units of the scale (Nocedal 1980)."""

    steps: Array
    changes: Array

    def added(self, s: Array, y: Array) -> "_History":
        new = _History(jnp.concatenate([s[None], self.steps[:-1]]), jnp.concatenate([y[None], self.changes[:-1]]))
        return select(jnp.sum(s * y) > epsilon() * norm(s) * norm(y), new, self)

    def direction(self, gradient: Array) -> Array:
        products = jnp.sum(self.steps * self.changes, axis=1)
        pairs = self.steps, self.changes, jnp.where(products > 0, 1 / products, 0)

        def back(q: Array, pair: tuple[Array, ...]) -> tuple[Array, Array]:
            share = pair[2] * jnp.sum(pair[0] * q)
            return q - share * pair[1], share

        def forth(r: Array, pair: tuple[Array, ...]) -> tuple[Array, None]:
            return r + (pair[3] - pair[2] * jnp.sum(pair[1] * r)) * pair[0], None

        q, shares = lax.scan(back, gradient, pairs)
        newton = lax.scan(forth, q * products[0] / jnp.sum(self.changes[0] ** 2), (*pairs, shares), reverse=True)[0]
        return -jnp.where(products[0] > 0, newton, unit(gradient / larger(max_norm(gradient), 1e-37)) / 10)


class LimitedMemory(Node):
    """Finite differences, by blocks, until ``cursor`` has passed every axis; then one block along ``direction``."""

    point: Array
    value: Array
    scale: Array
    gradient: Array
    earlier_gradient: Array
    step: Array
    direction: Array
    history: _History
    cursor: Array
    failures: Array

    @classmethod
    def begin(cls, domain: Domain, first: Trial) -> "LimitedMemory":
        zeros = jnp.zeros_like(first.point)
        return cls(
            point=first.point,
            value=first.value,
            scale=scale_at(domain, jnp.full_like(zeros, max_norm(first.point))),
            gradient=zeros,
            earlier_gradient=zeros,
            step=zeros,
            direction=zeros,
            history=_History(jnp.tile(zeros, (_PAIRS, 1)), jnp.tile(zeros, (_PAIRS, 1))),
            cursor=integer(0),
            failures=integer(0),
        )

    def _axes(self, size: int) -> Array:
        return jnp.arange(len(self.point)) == (self.cursor + jnp.arange(size))[:, None]

    @property
    def needs_starts(self) -> Array:
        return self.failures >= _FAILURES

    def propose(self, domain: Domain, run: Run, anywhere: Array, u: Array, has_gradient: bool) -> tuple[Any, Array]:
        """After repeated failures it starts again: from the best point if that is another's, else at random."""

        def restart(old: LimitedMemory) -> LimitedMemory:
            start = jnp.where(run.fun < old.value, run.best, domain.retract(anywhere[0], run.best))
            return self.begin(domain, Trial(start, real(jnp.inf)))

        new, size = when(self.needs_starts, restart, self), len(anywhere)
        powers = real([0, -2, 1, -5][:size]) if size <= 4 else jnp.linspace(5, -10.5, size)
        line = (2**powers * 0.01**new.failures)[:, None] * new.direction
        # The sum of many terms is rounded coarsely, so the offsets are longer than in few dimensions.
        offset = larger(epsilon() ** 0.5 * len(new.point) ** 0.5 / 3, least_offset(new.point / new.scale))
        stencil = jnp.where(new._axes(size), domain.inward(new.point, offset), 0)
        moves = jnp.where(new.cursor >= len(new.point), line, 0 if has_gradient else stencil * (new.value < jnp.inf))
        return new, new.point + moves * new.scale

    def has_enough(self, trials: Trial) -> Array:
        return self.value == jnp.inf

    def told(self, domain: Domain, run: Run, trials: Trial) -> "LimitedMemory":
        (size, dim), found = trials.point.shape, trials.least()
        is_line, is_lower = self.cursor >= dim, found.value < self.value
        moves = (is_line & is_lower) | (self.value == jnp.inf)
        moved = self.replace(
            point=found.point,
            value=found.value,
            step=(found.point - self.point) / self.scale,
            earlier_gradient=self.gradient,
            cursor=integer(0),
            failures=jnp.where(found.value < jnp.inf, 0, _FAILURES).astype(jnp.int32),
        )
        if trials.gradient is not None:
            moves |= ~is_line
            moved = moved.replace(gradient=jnp.nan_to_num(found.gradient * self.scale), cursor=integer(dim))
            differenced = self
        else:
            derivatives = (trials.value - self.value)[:, None] / (trials.point - self.point) * self.scale
            derivatives = jnp.sum(jnp.where(self._axes(size) & jnp.isfinite(derivatives), derivatives, 0), axis=0)
            gradient = jnp.where(jnp.any(self._axes(size), axis=0), derivatives, self.gradient)
            differenced = self.replace(gradient=gradient, cursor=self.cursor + size)
        new = select(moves, moved, select(is_line, self.replace(failures=self.failures + 1), differenced))

        def aimed(new: LimitedMemory) -> LimitedMemory:
            free = free_gradient(domain, new.point, new.gradient)
            history = new.history.added(new.step, jnp.where(new.step != 0, new.gradient - new.earlier_gradient, 0))
            return new.replace(history=history, direction=jnp.where(free == 0, 0, history.direction(free)))

        return when((new.cursor >= dim) & (moves | ~is_line), aimed, new)
