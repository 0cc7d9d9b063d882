"""Follows one parameter's profile outward until it meets the threshold.

A *stride* moves the parameter, and the others as the quadratic model says. *Corrections* then lower the deviance with
the parameter held. The next stride is Newton's step to the threshold (Venzon and Moolgavkar 1988), within a reach that
shrinks when a stride leaves the valley. Heights are in units of the threshold, above the best fit.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from infimum.base.arrays import dot, epsilon, integer, larger, real, select, smaller
from infimum.fitting.readings import length
from infimum.fitting.steps import Damping, Deviance, Model

# An end is found once corrections could gain no more than this,
_GAIN = 1e-4
# the profile is this near the threshold,
_GAP = 3e-3
# and Newton's last stride, which is not tried, is at most this share of the way.
_LAST_STRIDE = 0.02
# A reach of less than this share of the way means that something bars it.
_LEAST_REACH = 1e-4
# The reach grows by this factor after two good strides, and shrinks by the next after a bad one.
_GROWTH = 3
_CUT = 4
# From higher than this, a stride back might follow another valley.
_TOO_HIGH = 4
# The most corrections after one stride, and the most steps of either kind.
_CORRECTIONS = 16
_TURNS = 400
# A profile is too blurred to follow once its rounding passes this, and is the next factor above the best fit's.
_BLURRED = 0.03
_MORE_BLURRED = 30


class Side(NamedTuple):
    """``position(point)`` is the parameter, with a sign that makes it rise outward. It cannot pass ``limit``.

    ``is_far(point)`` says that the parameter is as good as infinite.
    """

    position: Callable[[Array], Array]
    limit: Array
    is_far: Callable[[Array], Array]


class End(NamedTuple):
    """Where a profile meets the threshold, or NaN; and the furthest ``point`` seen below it.

    ``is_open`` says that the domain ends first. ``has_failed`` says that a point lacked derivatives.
    """

    position: Array
    is_open: Array
    point: Array
    has_failed: Array


class _Walk(NamedTuple):
    """``base`` is the furthest point below the threshold, and ``trial`` the next one, ``stride`` beyond ``here``."""

    here: Model
    base: Model
    lowest: tuple[Array, Array]
    damping: Damping
    trial: Array
    stride: Array
    reach: Array
    corrections: Array
    turns: Array
    was_cut: Array
    is_going: Array
    end: End


class Profile(NamedTuple):
    """One side of one parameter's profile, which ends ``threshold`` above the ``best`` fit."""

    deviance: Deviance
    best: Model
    threshold: Array
    side: Side

    def followed(self, start: Array, wanted: Array) -> tuple[End, tuple[Array, Array]]:
        """The end, from a point below the threshold; and the least deviance on the way, with its point."""
        blank, no = self.deviance.blank(start), jnp.asarray(False)
        extent = self.deviance.problem.domain.extent(start)
        first = _Walk(
            here=blank,
            base=blank,
            lowest=(blank.value, start),
            damping=Damping(real(0), jnp.ones_like(start)),
            trial=start,
            stride=real(0),
            reach=length(self._normal(start) / self.deviance.scale * extent) / 2,
            corrections=integer(0),
            turns=integer(0),
            was_cut=no,
            is_going=wanted,
            end=End(self.side.position(start), no, start, no),
        )
        last = lax.while_loop(lambda walk: walk.is_going, self._turn, first)
        return last.end, last.lowest

    def _height(self, model: Model) -> Array:
        return (model.value - self.best.value) / self.threshold

    def _normal(self, point: Array) -> Array:
        return jax.grad(self.side.position)(point) * self.deviance.scale

    def _noise(self, model: Model) -> Array:
        return self.deviance.noise(model) / self.threshold

    def _way(self, point: Array) -> Array:
        """The distance from the best fit, or from 0 if that is less: a plateau's best fit may be very far out."""
        at = self.side.position(point)
        way = jnp.abs(at - self.side.position(self.best.point))
        return smaller(way, jnp.abs(at) + epsilon() * way)

    def _read(self, walk: _Walk) -> tuple[_Walk, Array]:
        """The walk after its trial, and whether that was a stride to a point with no value."""
        new, is_stride = self.deviance.at(walk.trial, walk.is_going), walk.corrections == 0
        is_accepted = new.is_usable & (is_stride | (new.value < walk.here.value))
        has_failed = walk.end.has_failed | (~new.is_usable & (self._height(new) < _TOO_HIGH))
        return walk._replace(
            here=select(is_accepted, new, walk.here),
            base=select(walk.turns == 0, new, walk.base),
            lowest=select(new.value < walk.lowest[0], (new.value, new.point), walk.lowest),
            damping=walk.damping.after(new, is_accepted),
            end=walk.end._replace(has_failed=has_failed),
        ), is_stride & ~is_accepted

    def _forecast(self, walk: _Walk) -> tuple[Array, Array, Array]:
        """What corrections could gain, the gap to the threshold after them, and the stride that would close it."""
        here, normal = walk.here, self._normal(walk.here.point)
        correction = self.deviance.step(here, walk.damping, normal, real(0))
        gain = -here.change(correction) / self.threshold
        gap = 1 - self._height(here) + larger(gain, 0)
        # A short stride shows the direction of the valley, along whatever constraints hold it.
        probe = smaller(length(normal), smaller(walk.reach, self.side.limit - self.side.position(here.point))) / 4
        probe = jnp.where(gap > 0, probe, -length(normal) / 4)
        tangent = (self.deviance.step(here, walk.damping, normal, probe) - correction) * (length(normal) / probe)
        slope = jnp.sum(tangent * (here.gradient + dot(here.hessian, correction))) / self.threshold
        bend = larger(jnp.sum(tangent * dot(here.hessian, tangent)), 0) / self.threshold
        below = slope + jnp.sqrt(larger(slope**2 + bend * gap, 0))
        return jnp.abs(gain), gap, jnp.where(below > 0, length(normal) * gap / below, jnp.sign(gap) * jnp.inf)

    def _turn(self, walk: _Walk) -> _Walk:
        position, was_at = self.side.position, self.side.position(walk.here.point)
        walk, is_void = self._read(walk)
        (gain, gap, newton), here = self._forecast(walk), walk.here
        at, advance = position(here.point), position(here.point) - position(walk.base.point)

        is_tired = walk.corrections >= _CORRECTIONS
        is_settled = ~is_void & (gain <= larger(jnp.abs(gap) / 2, _GAIN + self._noise(self.best)))
        is_inside = (is_settled & (gap > 0)) | (is_tired & (self._height(here) <= 1))
        goes_back = is_settled & (gap <= 0) & (gap > 1 - _TOO_HIGH) & (newton > -advance)
        retreats = (is_void | is_settled | is_tired) & ~is_inside & ~goes_back
        is_barred = (walk.corrections == 0) & ~is_void & (walk.stride > 0) & (at - was_at < walk.stride / 2)

        reach = jnp.where(is_inside & ~walk.was_cut, larger(walk.reach, _GROWTH * advance), walk.reach)
        reach = jnp.where(is_barred, walk.stride / _CUT, reach)
        reach = jnp.where(goes_back, smaller(advance / 2, jnp.where(is_barred, reach, jnp.inf)), reach)
        tried = jnp.abs(position(walk.trial) - position(walk.base.point))
        reach = jnp.where(retreats, smaller(walk.reach, larger(tried, walk.stride)) / _CUT, reach)
        # On a plateau the model's curvature is spurious, and Newton's strides would creep.
        creeps = gap > (1 - self._height(walk.base)) / 2
        onward = jnp.where(retreats, reach, smaller(larger(newton, jnp.where(creeps, _GROWTH * advance, 0)), reach))

        base = select(is_inside & (advance >= 0), here, walk.base)
        origin, damping = select(retreats, (base, walk.damping._replace(level=real(0))), (here, walk.damping))
        onward = smaller(onward, self.side.limit - position(origin.point))
        stride = jnp.where(goes_back, newton, jnp.where(is_inside | retreats, onward, 0))
        step = self.deviance.step(origin, damping, self._normal(origin.point), stride)
        is_near = is_settled & self._is_near(here, gain, gap, newton)
        following = walk._replace(
            here=origin,
            base=base,
            damping=damping,
            trial=self.deviance.moved(origin, step),
            stride=stride,
            reach=reach,
            corrections=jnp.where(is_inside | goes_back | retreats, 0, walk.corrections + 1),
            turns=walk.turns + 1,
            was_cut=is_barred | goes_back | retreats | (walk.was_cut & ~is_inside),
        )
        return self._judged(
            following, jnp.where(is_near, at + newton, jnp.nan), is_barred, is_void, is_settled & (gap <= 0)
        )

    def _is_near(self, here: Model, gain: Array, gap: Array, newton: Array) -> Array:
        noise, at = self._noise(self.best), self.side.position(here.point)
        is_level = (gain <= _GAIN + noise) & (jnp.abs(gap) <= _GAP + noise)
        is_short = jnp.abs(newton) <= _LAST_STRIDE * self._way(here.point)
        return (is_level & is_short) | (jnp.abs(newton) <= 2 * epsilon() * jnp.abs(at))

    def _judged(self, walk: _Walk, crossing: Array, is_barred: Array, is_void: Array, is_above: Array) -> _Walk:
        """Ends the walk at a ``crossing`` that is not NaN, at the domain's end, or where it can get no further.

        If the least stride leads to a profile that ``is_above`` the threshold, it has jumped across.
        """
        base, limit = walk.base, self.side.limit
        at, noise = self.side.position(base.point), self._noise(base)
        way, error = self._way(base.point), length(self._normal(base.point))
        rounding = 4 * epsilon() * (jnp.abs(at) + way + epsilon() * error)
        least = _LEAST_REACH * larger(way, is_barred * error) + rounding
        is_blurred = (noise > _BLURRED) & (noise > _MORE_BLURRED * self._noise(self.best))
        is_out = base.is_usable & ((limit - at <= rounding) | self.side.is_far(base.point) | is_blurred)
        is_stuck = ~(walk.reach > least) | (walk.turns >= _TURNS) | ~base.is_usable
        # The objective may have no value on the bound itself.
        is_out |= is_stuck & is_void & base.is_usable & (limit - at <= _CUT**2 * least)
        has_cause = is_barred | is_void | is_above | (walk.reach <= rounding) | (self._height(base) + noise > 0.9)
        last = jnp.where(has_cause & base.is_usable & (walk.turns < _TURNS), at, jnp.nan)
        is_crossed = ~jnp.isnan(crossing) & ~is_out
        end = walk.end._replace(
            position=jnp.where(is_out, limit, jnp.where(is_crossed, smaller(crossing, limit), last)),
            is_open=is_out | (~is_crossed & is_barred & (self._height(base) < 1 - _GAP)),
            point=base.point,
        )
        return walk._replace(end=end, is_going=~(is_out | is_crossed | is_stuck))
