"""BFGS for costly objectives: a line search lengthens each step before the gradient there is paid for."""

import jax.numpy as jnp
from jax import Array

from infimum.base.arrays import integer, norm, real, select, smaller
from infimum.methods.parts.bfgs import Bfgs
from infimum.problem.domain import Domain
from infimum.search.run import Trial

_GROWTH = 2.0  # A step grows by this factor, if the line's parabola has its minimum further off than that.
_UNCUT = 0.7  # A step that the domain cut below this share of its length can go no further.


class SerialBfgs(Bfgs):
    """``held`` is the value after ``held_step``, to which the descent returns if a longer step is worse."""

    held: Array
    held_step: Array

    @classmethod
    def begin(cls, domain: Domain, point: Array, scale: Array, radius: Array) -> "SerialBfgs":
        plain = Bfgs.begin(domain, point, scale, radius)
        return cls(**vars(plain), held=real(jnp.inf), held_step=plain.step)

    def _lengthening(self, value: Array) -> Array:
        """The factor by which the step should grow, after a trial with this value; 1 if it should not."""
        s = (self.ahead.point - self.site.point) / self.scale
        slope = jnp.sum(self.model.gradient * s)
        bend = value - self.value - slope
        vertex = jnp.where(bend > 0, -slope / (2 * bend), jnp.inf)
        is_open = (self.rejections == 0) & (slope < 0) & (norm(s) > _UNCUT * norm(self.step))
        is_short = (value < smaller(self.value, self.held)) & (vertex > _GROWTH)
        return jnp.where(is_open & is_short, _GROWTH, 1)

    def _has_overshot(self, value: Array) -> Array:
        return (self.held < jnp.inf) & ~(value < self.held)

    def rejects(self, value: Array) -> Array:
        return super().rejects(value) | self._has_overshot(value) | (self._lengthening(value) > 1)

    def told(self, domain: Domain, trials: Trial) -> Bfgs:
        value, nothing = trials.value[0], real(jnp.inf)
        factor = self._lengthening(value)
        longer = self.replace(step=factor * self.step, held=value, held_step=self.step)
        back = self.replace(step=self.held_step, held=nothing, rejections=integer(1))
        onward = super().told(domain, trials).replace(held=nothing)
        return select(factor > 1, longer, select(self._has_overshot(value), back, onward))
