"""A line search along a descent direction whose slope is known, one evaluation at a time."""

import jax.numpy as jnp
from jax import Array

from infimum.base.arrays import integer, real
from infimum.base.pytree import Node

_SUFFICIENT, _MOST_TRIALS = 1e-4, 30


class Backtracking(Node):
    """Armijo's search from t = 1, which also lengthens the step while the values promise much more."""

    t: Array
    trials: Array
    has_gain: Array

    @classmethod
    def begin(cls) -> "Backtracking":
        return cls(real(1), integer(0), jnp.asarray(False))

    def told(self, change: Array, predicted: Array, improves: Array) -> tuple["Backtracking", Array]:
        """The search after a trial, and whether it is over; it failed if it has no gain by then.

        ``change`` is that of f from t = 0, ``predicted`` the slope's forecast of it, and
        ``improves`` whether the trial is the line's best.
        """
        # Where the parabola through these has its minimum, as a multiple of t.
        bend = change - predicted
        vertex = jnp.where(bend > 0, -predicted / (2 * bend), jnp.inf)
        suffices = improves & (change <= _SUFFICIENT * predicted)
        goes_further = suffices & (vertex > 2) & (self.t >= 1)
        factor = jnp.where(goes_further, jnp.minimum(vertex, 3), jnp.where(vertex > 0.1, jnp.minimum(vertex, 0.5), 0.1))
        has_gain, trials = self.has_gain | suffices, self.trials + 1
        return Backtracking(self.t * factor, trials, has_gain), (has_gain & ~goes_further) | (trials >= _MOST_TRIALS)
