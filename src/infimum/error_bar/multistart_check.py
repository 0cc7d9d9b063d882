"""Many local searches, side by side, that try to end below an interval.

Descents start from the best point, from points that the level sets dropped, and from N uniform points. If none of the
N ends below a value, the share of starts that would is under 1 - (1 - level)**(1/N): Solis and Wets' N_beta.

A ripple or an edge of NaN stops a descent. So the first of each lane to end away from the best point goes on without
gradients, and then descends again. Those are too few to bound a share, and can only add to what the descents find.
"""

import enum
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from infimum.base.arrays import integer, real, select
from infimum.base.pytree import Node
from infimum.engine.loops import when
from infimum.error_bar import annealing
from infimum.error_bar.level_sets import DROPPED, LevelSet
from infimum.error_bar.request import Counters, Request, Use
from infimum.methods.parts.bfgs import Bfgs
from infimum.methods.parts.gauss_newton import GaussNewton
from infimum.methods.parts.gradients import scale_at
from infimum.problem.domain import Domain
from infimum.search.run import Trial
from infimum.search.status import Status

_WIDTH = 64
# A descent is over once it has expected, this many times in a row, a negligible share of its height above the interval.
_CALM_STEPS = 3
_NEGLIGIBLE = 1e-4
# Or once it is this near the interval's own minimiser, as a share of each scale.
_CAPTURE = 0.01
# Or after this many blocks, and so many more a variable.
_MOST_BLOCKS = 200
_MOST_BLOCKS_A_VARIABLE = 20
# Short first steps keep a descent in the basin where it starts.
_FIRST_STEP = 0.02
# The most evaluations a variable that a lane spends without gradients, however costly the level sets were.
_ANNEALING_A_VARIABLE = 300


class Stage(enum.IntEnum):
    """A lane passes through these once, and descends in all but the second."""

    BEFORE = 0
    ANNEALING = 1
    POLISHING = 2
    AFTER = 3


class Lane(Node):
    """It takes every ``_WIDTH``-th start in turn. While it anneals, the descent's site and step carry the centre."""

    number: Array
    stage: Array
    age: Array
    calm: Array
    descent: Any
    earlier: Array


class MultistartCheck(Node):
    """They try to end below ``lower``. Number 0 starts from the best point, and the next ``uniform`` anywhere."""

    lanes: Lane
    count: Array
    uniform: Array
    annealing_blocks: Array
    lower: Array
    incumbent: Array

    @property
    def is_going(self) -> Array:
        return jnp.any(self.lanes.number < self.count)


def uniform_descents(request: Request) -> Array:
    """The least N that bounds the unseen share as the user asked."""
    return integer(jnp.clip(jnp.ceil(jnp.log1p(-request.level) / jnp.log1p(-request.unseen_share)), 1, 2**30))


def unseen_share(request: Request) -> Array:
    """The bound that N descents give."""
    return jnp.minimum(-jnp.expm1(jnp.log1p(-request.level) / uniform_descents(request)), request.unseen_share)


def _begin(request: Request, point: Array) -> Any:
    kind: Any = Bfgs if request.problem.residual_count is None else GaussNewton
    return kind.begin(request.problem.domain, point, scale_at(request.problem.domain, point), real(_FIRST_STEP))


def _block_size(request: Request) -> int:
    return 1 if request.gradient else request.problem.domain.dim + 1


def blank_check(request: Request) -> MultistartCheck:
    """One of no searches."""
    zero, anchor = integer(0), request.problem.domain.anchor
    earlier = annealing.no_values(_block_size(request))
    lane = jax.eval_shape(lambda: Lane(zero, zero, zero, zero, _begin(request, anchor), earlier))
    lanes = jax.tree.map(lambda leaf: jnp.zeros((*leaf.shape, _WIDTH), leaf.dtype), lane)
    return MultistartCheck(lanes, count=zero, uniform=zero, annealing_blocks=zero, lower=real(0), incumbent=anchor)


def renewed(request: Request, old: MultistartCheck, counters: Counters, lower: Array, rounds: Array) -> MultistartCheck:
    """All the searches the first time, and after that only the descent from the best point."""
    uniform, zeros = uniform_descents(request), jnp.zeros(_WIDTH, jnp.int32)
    # All lanes together anneal for no more evaluations than the level sets took.
    evals = jnp.minimum(counters.nfev // _WIDTH, _ANNEALING_A_VARIABLE * request.problem.domain.dim)
    return MultistartCheck(
        lanes=old.lanes.replace(number=jnp.arange(_WIDTH, dtype=jnp.int32), stage=zeros, age=zeros),
        count=jnp.where(old.count == 0, 1 + uniform + jnp.minimum(rounds, DROPPED), 1),
        uniform=uniform,
        annealing_blocks=jnp.maximum(evals // _block_size(request), 1),
        lower=lower,
        incumbent=counters.best,
    )


def check_block(
    request: Request, counters: Counters, levels: LevelSet, check: MultistartCheck
) -> tuple[Counters, MultistartCheck]:
    """One step of every search that is under way."""
    lanes, points = request.batch(lambda lane: _proposed(request, levels, check, lane), check.lanes)
    has_residuals = request.problem.residual_count is not None
    counters, trials = request.evaluate(counters, points, lanes.number < check.count, request.gradient, has_residuals)
    return counters, check.replace(lanes=request.batch(lambda *each: _told(request, check, *each), lanes, trials))


def _proposed(request: Request, levels: LevelSet, check: MultistartCheck, lane: Lane) -> tuple[Lane, Array]:
    domain, anneals = request.problem.domain, lane.stage == Stage.ANNEALING

    def begin(old: Any) -> Any:
        start = domain.retract(domain.draw(request.draws(Use.CHECK, lane.number)), domain.anchor)
        dropped = levels.dropped[jnp.maximum(lane.number - check.uniform - 1, 0)]
        start = jnp.where(lane.number > check.uniform, dropped, start)
        start = jnp.where((lane.number == 0) | (lane.number >= check.count), check.incumbent, start)
        return _begin(request, jnp.where(lane.stage == Stage.POLISHING, old.site.point, start))

    descent, points = when((lane.age == 0) & ~anneals, begin, lane.descent).propose(domain, request.gradient)
    centre, random = points[0], request.draws(Use.ANNEAL, lane.age, lane.number)
    scattered = annealing.scattered(domain, centre, len(points), real(lane.age) / check.annealing_blocks, random)
    points = jnp.where(anneals, scattered, points)
    return lane.replace(descent=descent), jax.vmap(domain.retract, (0, None))(points, centre)


def _has_ended(domain: Domain, check: MultistartCheck, lane: Lane, descent: Any) -> tuple[Array, Array]:
    """Whether a descent can no longer get below the interval; and its steps in a row that expected too little."""
    height, offsets = descent.value - check.lower, jnp.abs(descent.site.point - check.incumbent)
    calm = jnp.where(descent.expected < _NEGLIGIBLE * height, lane.calm + 1, 0)
    is_at_best = (lane.number > 0) & (height > 0) & jnp.all(offsets < _CAPTURE * scale_at(domain, check.incumbent))
    is_old = lane.age >= _MOST_BLOCKS + _MOST_BLOCKS_A_VARIABLE * domain.dim
    return (descent.status != Status.RUNNING) | (calm >= _CALM_STEPS) | is_at_best | is_old, calm


def _told(request: Request, check: MultistartCheck, lane: Lane, trials: Trial) -> Lane:
    domain, anneals, is_busy = request.problem.domain, lane.stage == Stage.ANNEALING, lane.number < check.count
    descent = lane.descent.told(domain, trials)
    is_over, calm = _has_ended(domain, check, lane, descent)
    is_over = is_busy & jnp.where(anneals, lane.age + 1 >= check.annealing_blocks, is_over)
    is_elsewhere = jnp.any(jnp.abs(descent.site.point - check.incumbent) > _CAPTURE * domain.extent(check.incumbent))
    begins_annealing = (lane.stage == Stage.BEFORE) & (lane.number > 0) & is_elsewhere & (descent.value < jnp.inf)
    goes_on = anneals | begins_annealing  # With the same start, in the next stage.
    stage = lane.stage + integer(is_over & (goes_on | (lane.stage == Stage.POLISHING)))
    number = jnp.where(is_over & ~goes_on, lane.number + _WIDTH, lane.number)
    move, earlier = annealing.recombined(descent.ahead.point, trials.point, trials.value, lane.earlier)
    # An idle lane proposes its last point again, which is feasible, so a region's projection has no work to do.
    step = jnp.where(is_over | ~is_busy, 0, jnp.where(anneals, move / descent.scale, descent.step))
    return Lane(
        number=number,
        stage=stage,
        age=jnp.where(is_over & (number < check.count), 0, lane.age + 1),
        calm=jnp.where(is_over | ~is_busy, 0, calm),
        descent=descent.replace(site=select(anneals, descent.ahead, descent.site), step=step),
        earlier=earlier,
    )
