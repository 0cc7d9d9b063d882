"""Many local descents, side by side, that try to end below an interval.

They start from the best point, from points that the level sets dropped, and from N uniform points. If none of the
N ends below a value, the share of starts that would is under 1 - (1 - level)**(1/N): Solis and Wets' N_beta.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from infimum.base.arrays import integer, real, when
from infimum.base.pytree import Node
from infimum.error_bar.level_sets import DROPPED, LevelSet
from infimum.error_bar.task import Tally, Task, Use
from infimum.methods.parts.bfgs import Bfgs
from infimum.methods.parts.gauss_newton import GaussNewton
from infimum.methods.parts.slopes import scale_at
from infimum.search.run import Trial
from infimum.search.status import Status

_WIDTH = 64
# A descent is over once it has expected, this many times in a row, less than this share of its height above the bar.
_CALM_STEPS, _NEGLIGIBLE = 3, 1e-4
# Or once it is this near the interval's own minimiser, as a share of each scale.
_CAPTURE = 0.01
# Or after this many blocks, and so many more a variable.
_LIFE, _LIFE_A_VARIABLE = 200, 20
# Short first steps keep a descent in the basin where it starts.
_FIRST_STEP = 0.02


class Descents(Node):
    """Each lane takes every ``_WIDTH``-th descent in turn, up to ``count``."""

    number: Array
    age: Array
    calm: Array
    descent: Any


class Challenge(Node):
    """They try to end below ``bar``. Number 0 starts from the best point, and the next ``uniform`` anywhere."""

    lanes: Descents
    count: Array
    uniform: Array
    bar: Array
    incumbent: Array

    @property
    def is_going(self) -> Array:
        return jnp.any(self.lanes.number < self.count)


def uniform_descents(task: Task) -> Array:
    """The least N that bounds the unseen share as the user asked."""
    return integer(jnp.clip(jnp.ceil(jnp.log1p(-task.level) / jnp.log1p(-task.unseen_share)), 1, 2**30))


def unseen_share(task: Task) -> Array:
    """The bound that N descents give."""
    return jnp.minimum(-jnp.expm1(jnp.log1p(-task.level) / uniform_descents(task)), task.unseen_share)


def _begin(task: Task, point: Array) -> Any:
    kind: Any = Bfgs if task.problem.residual_count is None else GaussNewton
    return kind.begin(task.problem.domain, point, scale_at(task.problem.domain, point), real(_FIRST_STEP))


def new_challenge(task: Task, best: Array, bar: Array, rounds: Array, is_full: Array | bool) -> Challenge:
    """All the descents, or only that from the best point."""

    def lane(number: Array) -> Descents:
        return Descents(number=number, age=integer(0), calm=integer(0), descent=_begin(task, best))

    uniform = uniform_descents(task)
    count = jnp.where(is_full, 1 + uniform + jnp.minimum(rounds, DROPPED), 1)
    lanes = task.batch(lane, jnp.arange(_WIDTH, dtype=jnp.int32))
    return Challenge(lanes=lanes, count=count, uniform=uniform, bar=bar, incumbent=best)


def challenge_block(task: Task, tally: Tally, levels: LevelSet, challenge: Challenge) -> tuple[Tally, Challenge]:
    """One step of every descent that is under way."""
    domain, has_residuals = task.problem.domain, task.problem.residual_count is not None

    def propose(lane: Descents) -> tuple[Descents, Array]:
        def begin(_: Any) -> Any:
            anywhere = domain.retract(domain.draw(task.draws(Use.CHALLENGE, lane.number)), domain.anchor)
            dropped = levels.dropped[jnp.maximum(lane.number - challenge.uniform - 1, 0)]
            return _begin(task, jnp.where(lane.number > challenge.uniform, dropped, anywhere))

        begins = (lane.age == 0) & (lane.number > 0) & (lane.number < challenge.count)
        descent, points = when(begins, begin, lane.descent).propose(domain, task.gradient)
        return lane.replace(descent=descent), jax.vmap(domain.retract, (0, None))(points, points[0])

    def told(lane: Descents, trials: Trial) -> Descents:
        descent = lane.descent.told(domain, trials)
        height = descent.value - challenge.bar
        calm = jnp.where(descent.expected < _NEGLIGIBLE * height, lane.calm + 1, 0)
        distance = jnp.max(jnp.abs(descent.site.point - challenge.incumbent) / scale_at(domain, challenge.incumbent))
        is_captured = (height > 0) & (lane.number > 0) & (distance < _CAPTURE)
        is_old = lane.age >= _LIFE + _LIFE_A_VARIABLE * domain.dim
        is_over = (descent.status != Status.RUNNING) | (calm >= _CALM_STEPS) | is_captured | is_old
        number = jnp.where(is_over, lane.number + _WIDTH, lane.number)
        age, calm = jnp.where(is_over, 0, lane.age + 1), jnp.where(is_over, 0, calm)
        # An idle lane proposes its last point again, which costs a domain's loops nothing.
        descent = descent.replace(step=jnp.where(lane.number < challenge.count, descent.step, 0))
        return Descents(number=jnp.minimum(number, challenge.count), age=age, calm=calm, descent=descent)

    lanes, points = task.batch(propose, challenge.lanes)
    tally, trials = task.evaluate(tally, points, lanes.number < challenge.count, task.gradient, has_residuals)
    return tally, challenge.replace(lanes=task.batch(told, lanes, trials))
