"""One step of branch and bound on a batch of boxes, as a pure function (Hansen and Walster 2004).

Arrays of boxes have a row for each variable and a column for each box. Boxes are closed.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from infimum.base import checks
from infimum.base.arrays import indexed
from infimum.engine.target import Target
from infimum.proof import arrays, bounds, floats, interpreter, rules
from infimum.proof import intervals as iv
from infimum.proof.enclosures import (
    BOX,
    COMPUTED,
    DOUBTS,
    EXACT,
    MAYBE_NAN,
    MINUS_ZERO,
    ROUGH,
    SURELY_NAN,
    Enclosure,
    flag,
    on_box,
)
from infimum.proof.intervals import ROUNDING, TINY, Interval
from infimum.proof.tape import Tape
from infimum.proof.task import Task

# A cut is just off the middle, where a minimum often lies and would then belong to every box around it.
_CUT = 0.49
# A side that is only this many of its ends' margins long gains nothing from a cut.
_SHORTEST = 8
# Among sides that are compared by length alone, one along which there may be a jump counts this many times.
_JUMP = 16
# The numbers in the largest array of slopes, so that a step works within a core's cache.
_NUMBERS = 2**16
# The fewest and most boxes in a batch on a CPU.
_FEWEST, _MOST = 8, 512
# An accelerator's batch is this many times as wide.
_WIDER = 64
# Each operation takes about a tenth of a second to compile. So many are compiled as one program; so many different ones
# are compiled at all, with those in loops each counting; and so many are run.
_WHOLE, _MOST_KINDS, _MOST_OPERATIONS = 48, 150, 5000


class Outcome(NamedTuple):
    """For each box: what is proved of it, what is left of it, and a point of the domain in or beside it."""

    bound: Any  # Either the box's least feasible value is at least this, or it is above the global minimum.
    first: Interval
    second: Interval
    parts: Any  # How many of those two are left. With none, the bound is as good as rounding allows.
    point: Any
    value: Any  # At least the objective at the point, and inf unless that is surely feasible and surely a number.
    hope: Any  # The least that the user's call may give at the point, if an outcome there is undecided; or else inf.
    rounding: Any  # By how much the user's call at the point may fall short of the exact value.
    doubts: Any  # The flags of the lines whose outcomes keep the bound low.


def is_whole(tape: Tape) -> bool:
    """Whether a step is compiled as one program. Otherwise equal operations share their compiled rules."""
    return sum(op.name not in ("data", *arrays.RESHAPES) for op in tape.operations) <= _WHOLE


def batch_size(task: Task, target: Target, max_memory: float = 2**30) -> int:
    """The boxes in a step. A tape that is too long to compile, or too large to hold, is refused."""
    ops, variables = [op for op in task.tape.all_operations() if op.name != "data"], len(task.is_fixed)
    own = [op for op in task.tape.operations if op.name != "data"]
    kinds = len({op.anonymous() for op in own if op.name not in arrays.RESHAPES}) + len(ops) - len(own)
    for count, most, what in (len(ops), _MOST_OPERATIONS, ""), (kinds, _MOST_KINDS, "different "):
        if count > most:
            raise ValueError(
                f"prove_minimum takes at most {most:,} {what}operations on x, and this function has {count:,}. "
                "Vectorise its Python loops, or write them with lax.scan."
            )
    slopes, most = (
        variables * max((op.size for op in ops), default=variables),
        max(int(max_memory), 2**30) // 16 // _FEWEST,
    )
    if slopes > most:
        raise ValueError(
            f"prove_minimum takes at most {most:,.0f} for the variables times the entries of the largest array, "
            f"and this function has {slopes:,}. Use fewer data or variables, or raise max_memory."
        )
    checks.fits_memory("A proof", 4 * _FEWEST * slopes, "Use fewer data or variables.")
    size = int(np.clip(2 ** round(math.log2(_NUMBERS / max(slopes, 1))), _FEWEST, _MOST))
    return size * _WIDER if target.is_branch_free else size


def step(task: Task, boxes: Interval) -> Outcome:
    """Bound each box, shrink it where the objective is monotone, and cut it in two."""
    begun = begin(task, boxes)
    return finish(task, boxes, begun, interpreter.run(task.tape, [begun.x], task.data, begun.offsets))


class Begun(NamedTuple):
    """A central point, a slightly larger box that holds it, x over that, and that box less the point."""

    point: Array
    around: Interval
    x: Enclosure
    offsets: Interval


def begin(task: Task, boxes: Interval) -> Begun:
    """All that comes before the user's function."""
    point, around = lax.optimization_barrier(_surroundings(task, boxes))
    return Begun(point, around, *variables(task, around, iv.choose(task.is_fixed, task.root, iv.point(point))))


def variables(task: Task, boxes: Interval, centre: Interval) -> tuple[Enclosure, Interval]:
    """x over the boxes, and each box less its centre, which must lie in it."""
    held = boxes
    if task.is_float32:  # The user's x may be an end that has been rounded, or a subnormal number that is read as 0.
        held = iv.hull(boxes, boxes.map(lambda end: lax.reduce_precision(end, exponent_bits=8, mantissa_bits=23)))
    value = jax.tree.map(lambda *ends: jnp.stack(ends, axis=1), held, centre, centre)
    moves = (boxes.lo < boxes.hi) & ~task.is_fixed
    # A slope of not quite 1 never cancels to 0, so a slope of 0 means that not even a rounding depends on the variable.
    is_own = jnp.eye(len(moves), dtype=bool)[..., None] & moves
    slopes = Interval(jnp.where(is_own, 1 - ROUNDING, 0.0), jnp.where(is_own, 1 + ROUNDING, 0.0))
    x = Enclosure(value, flag((value.lo < 0) & (value.hi >= 0), MINUS_ZERO), slopes)
    return lax.optimization_barrier((x, iv.choose(moves, iv.plus(boxes, iv.negative(centre)), iv.ZERO)))


def gathered(x: Enclosure, outputs: list[Any]) -> tuple[Enclosure, Enclosure]:
    """The objective and the vector of constraints."""
    f, *each = (arrays.spread(floats.beside_variables(a), a.shape, x) for a in map(rules.lifted, outputs))
    return f, jax.tree.map(lambda *parts: jnp.concatenate(parts), indexed(x, slice(0)), *each)


def finish(task: Task, boxes: Interval, begun: Begun, outputs: list[Any]) -> Outcome:
    """All that comes after the user's function."""
    (f, g), offsets = gathered(begun.x, outputs), begun.offsets
    excess = bounds.sharpened(g, offsets, COMPUTED)
    is_open = (excess.hi > 0) | on_box(g.has(MAYBE_NAN))
    bound = bounds.sharpened(f, offsets).lo
    if g.shape[0]:
        bound = jnp.maximum(bound, bounds.lagrangian(f, g, is_open, offsets))
    is_void = f.has(SURELY_NAN)[BOX] | jnp.any((excess.lo > 0) | on_box(g.has(SURELY_NAN)), axis=(0, 1))
    faces, is_beaten = _descended(f, g, is_open, boxes, begun.around)
    is_beaten = jnp.any(is_beaten & ~task.is_integer, axis=0)
    bound = jnp.where(is_void | is_beaten, np.inf, bound[0])
    first, second, is_cut = _cut(task, faces, begun.point, _scores(task, f, g, is_open, faces))
    has_shrunk = jnp.any((faces.lo != boxes.lo) | (faces.hi != boxes.hi), axis=0)

    (low, high), excess = _at_centre(f), _at_centre(g)
    is_sure = ~f.has(MAYBE_NAN)[COMPUTED] & jnp.all(~g.has(MAYBE_NAN)[:, COMPUTED] & (excess.hi <= 0), axis=0)
    may_be = ~f.has(SURELY_NAN)[COMPUTED] & jnp.all(~g.has(SURELY_NAN)[:, COMPUTED] & (excess.lo <= 0), axis=0)
    doubts = (f.flags | arrays.merged(flag(is_open, g.flags))) & DOUBTS
    is_doubted = may_be & (doubts[COMPUTED] != 0)
    # Rounding at the centre is all that is left of the gap, or an outcome there is undecided. No cut reduces either.
    is_spent = is_sure & ~_is_rough(f).any(axis=0) & (low - bound <= high - low) & (high - low < np.inf)
    is_spent = jnp.where(is_doubted, bound >= low - task.tol / 4, is_spent)
    parts = jnp.where(is_spent, 0, jnp.where(is_cut, 2, has_shrunk))
    return Outcome(
        bound,
        first,
        second,
        parts,
        begun.point,
        value=jnp.where(is_sure, high, np.inf),
        hope=jnp.where(is_doubted, f.value.lo[COMPUTED], np.inf),
        rounding=f.value.hi[EXACT] - f.value.lo[COMPUTED],
        doubts=jnp.where((parts == 0) & ~is_doubted, doubts[BOX], doubts[COMPUTED]),
    )


def _at_centre(a: Enclosure) -> Interval:
    """The exact value, and the computed one too if that is not merely a rounding of it."""
    exact = iv.choose(a.has(SURELY_NAN)[..., EXACT, None, :], a.view(COMPUTED), a.view(EXACT))
    found = iv.choose(a.has(ROUGH)[..., COMPUTED, None, :], iv.hull(a.view(COMPUTED), exact), exact)
    return indexed(found, (..., 0, slice(None)))


def _between(task: Task, boxes: Interval, share: float) -> Array:
    geometric = boxes.lo ** (1 - share) * boxes.hi**share
    x = jnp.where(task.is_log & (boxes.lo > 0), geometric, boxes.lo * (1 - share) + boxes.hi * share)
    return jnp.clip(x, *boxes)


def _surroundings(task: Task, boxes: Interval) -> tuple[Array, Interval]:
    """A central point that the caller's precision holds, and a slightly larger box that holds it too."""
    point = _between(task, boxes, 0.5)
    point = jnp.where(task.is_integer, jnp.round(point), point)
    if task.is_float32:  # XLA may drop a cast there and back.
        point = lax.reduce_precision(point, exponent_bits=8, mantissa_bits=23)
    point = jnp.clip(jnp.where(jnp.abs(point) < TINY, 0, point), *task.points)
    has_margin = ~task.is_integer & (boxes.lo < boxes.hi)
    wider = iv.choose(has_margin, iv.outward(boxes.lo - TINY, boxes.hi + TINY, ROUNDING), boxes)
    around = iv.outward(*iv.clipped(iv.hull(wider, Interval(point, point)), *task.root), 0.0)
    return point, iv.choose(task.is_fixed, task.root, around)


def _is_rough(a: Enclosure) -> Array:
    assert a.slopes is not None
    return iv.is_unbounded(a.slopes) | ~a.is_smooth


def _descended(f: Enclosure, g: Enclosure, is_open: Array, boxes: Interval, around: Interval) -> tuple[Interval, Array]:
    """The face of each box that holds its minimum, and along which sides a point just outside is lower still.

    A move must raise neither the objective nor a constraint that may be broken. A box is beaten only by a strict fall
    into its margin, so two neighbours can never each give up a minimum to the other. That says nothing of the next
    integer, so an integer keeps its face.
    """
    assert f.slopes is not None and g.slopes is not None

    def may_move(slope: Array, slopes: Array) -> Array:
        return f.is_smooth & (slope >= 0) & jnp.all(~is_open | (g.is_smooth & (slopes >= 0)), axis=0)

    down, up = may_move(f.slopes.lo, g.slopes.lo), may_move(-f.slopes.hi, -g.slopes.hi)
    has_room_below, has_room_above = around.lo < boxes.lo, around.hi > boxes.hi
    is_beaten = (down & (f.slopes.lo > 0) & has_room_below) | (up & (f.slopes.hi < 0) & has_room_above)
    faces = Interval(jnp.where(up & ~down, boxes.hi, boxes.lo), jnp.where(down, boxes.lo, boxes.hi))
    return faces, is_beaten


def _scores(task: Task, f: Enclosure, g: Enclosure, is_open: Array, boxes: Interval) -> Array:
    """How much a cut of each side promises: its share in the width of the bounds, or failing that its length."""
    assert f.slopes is not None and g.slopes is not None
    width = boxes.hi / 2 - boxes.lo / 2

    def shares(slopes: Array) -> Array:
        return slopes * width / (jnp.sum(slopes * width, axis=-2, keepdims=True) + TINY)

    def length(sides: Interval) -> Array:
        return jnp.where(task.is_log, jnp.log(sides.hi) - jnp.log(sides.lo + TINY), sides.hi / 2 - sides.lo / 2)

    own = shares(jnp.where(is_open.any(axis=0), iv.magnitude(f.slopes).hi, f.slopes.hi - f.slopes.lo))
    scores = own + jnp.max(jnp.where(is_open, shares(iv.magnitude(g.slopes).hi), 0), axis=0, initial=0)
    is_rough = _is_rough(f) | jnp.any(is_open & _is_rough(g), axis=0)
    is_known = jnp.all(~is_rough & jnp.isfinite(scores), axis=0) & jnp.any(scores > 0, axis=0)
    return jnp.where(is_known, scores, length(boxes) / length(task.root) * jnp.where(is_rough, _JUMP, 1))


def _cut(task: Task, boxes: Interval, point: Array, scores: Array) -> tuple[Interval, Interval, Array]:
    """The two parts of each box, and whether it had a side to cut. If not, each part is the whole."""
    is_long = boxes.hi - boxes.lo > _SHORTEST * (ROUNDING * iv.magnitude(boxes).hi + TINY)
    can_cut = is_long & ~task.is_fixed & (task.is_integer | ((boxes.lo < point) & (point < boxes.hi)))
    best = jnp.argmax(jnp.where(can_cut, jnp.nan_to_num(scores), -1), axis=0)
    is_chosen = can_cut & (jnp.arange(len(scores))[:, None] == best)
    # Both parts must read the same rounding of the cut.
    at = lax.optimization_barrier(_between(task, boxes, _CUT))
    below = jnp.where(task.is_integer, jnp.minimum(jnp.floor(at), boxes.hi - 1), at)
    first = Interval(boxes.lo, jnp.where(is_chosen, below, boxes.hi))
    second = Interval(jnp.where(is_chosen, below + task.is_integer, boxes.lo), boxes.hi)
    return first, second, can_cut.any(axis=0)
