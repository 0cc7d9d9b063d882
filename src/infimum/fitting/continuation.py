"""Follows one parameter's profile outward until it meets the threshold.

It is predictor-corrector continuation. A *predictor* step shifts the parameter, and the others as the quadratic model
says. *Corrections* then lower the deviance with the parameter held. The next shift is Newton's step to the threshold
(Venzon and Moolgavkar 1988), within a trust radius that shrinks when a step leaves the valley. Heights are in units of
the threshold, above the best fit.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from infimum.base.arrays import dot, epsilon, integer, larger, real, select, smaller
from infimum.fitting.deviance import Damping, Deviance, LocalModel
from infimum.fitting.evaluations import length

# An end is found once corrections could gain no more than this,
_GAIN = 1e-4
# the profile is this near the threshold,
_GAP = 3e-3
# and Newton's last predictor step, which is not tried, is at most this share of the way.
_LAST_STEP = 0.02
# A trust radius of less than this share of the way means that a constraint or a NaN blocks the path.
_LEAST_RADIUS = 1e-4
# The trust radius grows by this factor after two good predictor steps, and shrinks by the next after a bad one.
_GROWTH = 3
_CUT = 4
# From higher than this, a predictor step back might follow another valley.
_TOO_HIGH = 4
# The most corrections after one predictor step, and the most steps of either kind.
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


class _Path(NamedTuple):
    """``base`` is the furthest point below the threshold, and ``trial`` the next one, ``shift`` beyond ``here``."""

    here: LocalModel
    base: LocalModel
    lowest: tuple[Array, Array]
    damping: Damping
    trial: Array
    shift: Array
    radius: Array
    corrections: Array
    turns: Array
    was_cut: Array
    is_going: Array
    end: End


class _Move(NamedTuple):
    """What follows a trial. If none of the first three holds, it is another correction."""

    is_inside: Array  # The profile is below the threshold here, so go on.
    goes_back: Array  # It is a little above, so take Newton's step back.
    retreats: Array  # It is far above, or unknown, so start again from the base with a shorter step.
    is_blocked: Array  # A constraint cut the predictor step to under half.


class Profile(NamedTuple):
    """One side of one parameter's profile, which ends ``threshold`` above the ``best`` fit."""

    deviance: Deviance
    best: LocalModel
    threshold: Array
    side: Side

    def followed(self, start: Array, wanted: Array) -> tuple[End, tuple[Array, Array]]:
        """The end, from a point below the threshold; and the least deviance on the way, with its point."""
        blank, no = self.deviance.blank(start), jnp.asarray(False)
        extent = self.deviance.problem.domain.extent(start)
        first = _Path(
            here=blank,
            base=blank,
            lowest=(blank.value, start),
            damping=Damping(real(0), jnp.ones_like(start)),
            trial=start,
            shift=real(0),
            radius=length(self._normal(start) / self.deviance.scale * extent) / 2,
            corrections=integer(0),
            turns=integer(0),
            was_cut=no,
            is_going=wanted,
            end=End(self.side.position(start), no, start, no),
        )
        last = lax.while_loop(lambda path: path.is_going, self._turn, first)
        return last.end, last.lowest

    def _height(self, model: LocalModel) -> Array:
        return (model.value - self.best.value) / self.threshold

    def _normal(self, point: Array) -> Array:
        return jax.grad(self.side.position)(point) * self.deviance.scale

    def _noise(self, model: LocalModel) -> Array:
        return self.deviance.noise(model) / self.threshold

    def _distance(self, point: Array) -> Array:
        """The distance from the best fit, or from 0 if that is less: a plateau's best fit may be very far out."""
        at = self.side.position(point)
        distance = jnp.abs(at - self.side.position(self.best.point))
        return smaller(distance, jnp.abs(at) + epsilon() * distance)

    def _evaluated(self, path: _Path) -> tuple[_Path, Array]:
        """The path after its trial, and whether that was a predictor step to a point with no value."""
        new, is_prediction = self.deviance.at(path.trial, path.is_going), path.corrections == 0
        is_accepted = new.is_usable & (is_prediction | (new.value < path.here.value))
        has_failed = path.end.has_failed | (~new.is_usable & (self._height(new) < _TOO_HIGH))
        return path._replace(
            here=select(is_accepted, new, path.here),
            base=select(path.turns == 0, new, path.base),
            lowest=select(new.value < path.lowest[0], (new.value, new.point), path.lowest),
            damping=path.damping.after(new, is_accepted),
            end=path.end._replace(has_failed=has_failed),
        ), is_prediction & ~is_accepted

    def _forecast(self, path: _Path) -> tuple[Array, Array, Array]:
        """What corrections could gain, the gap to the threshold after them, and the shift that would close it."""
        here, normal = path.here, self._normal(path.here.point)
        correction = self.deviance.step(here, path.damping, normal, real(0))
        gain = -here.change(correction) / self.threshold
        gap = 1 - self._height(here) + larger(gain, 0)
        # A short predictor step shows the direction of the valley, along whatever constraints hold it.
        probe = smaller(length(normal), smaller(path.radius, self.side.limit - self.side.position(here.point))) / 4
        probe = jnp.where(gap > 0, probe, -length(normal) / 4)
        tangent = (self.deviance.step(here, path.damping, normal, probe) - correction) * (length(normal) / probe)
        slope = jnp.sum(tangent * (here.gradient + dot(here.hessian, correction))) / self.threshold
        bend = larger(jnp.sum(tangent * dot(here.hessian, tangent)), 0) / self.threshold
        below = slope + jnp.sqrt(larger(slope**2 + bend * gap, 0))
        return jnp.abs(gain), gap, jnp.where(below > 0, length(normal) * gap / below, jnp.sign(gap) * jnp.inf)

    def _turn(self, path: _Path) -> _Path:
        """Evaluate the trial, and choose the next: a correction, or a predictor step onward or back."""
        position, was_at = self.side.position, self.side.position(path.here.point)
        path, is_void = self._evaluated(path)
        (gain, gap, newton), here = self._forecast(path), path.here
        at, advance = position(here.point), position(here.point) - position(path.base.point)

        gives_up = path.corrections >= _CORRECTIONS
        is_corrected = ~is_void & (gain <= larger(jnp.abs(gap) / 2, _GAIN + self._noise(self.best)))
        is_inside = (is_corrected & (gap > 0)) | (gives_up & (self._height(here) <= 1))
        goes_back = is_corrected & (gap <= 0) & (gap > 1 - _TOO_HIGH) & (newton > -advance)
        retreats = (is_void | is_corrected | gives_up) & ~is_inside & ~goes_back
        is_blocked = (path.corrections == 0) & ~is_void & (path.shift > 0) & (at - was_at < path.shift / 2)
        move = _Move(is_inside, goes_back, retreats, is_blocked)

        following = self._with_trial(
            path._replace(radius=self._radius(path, move, advance)), move, advance, gap, newton
        )
        crossing = jnp.where(is_corrected & self._is_near(here, gain, gap, newton), at + newton, jnp.nan)
        return self._judged(following, crossing, is_blocked, is_void, is_corrected & (gap <= 0))

    def _radius(self, path: _Path, move: _Move, advance: Array) -> Array:
        """The next trust radius, for a path that is ``advance`` beyond its base."""
        radius = jnp.where(move.is_inside & ~path.was_cut, larger(path.radius, _GROWTH * advance), path.radius)
        radius = jnp.where(move.is_blocked, path.shift / _CUT, radius)
        radius = jnp.where(move.goes_back, smaller(advance / 2, jnp.where(move.is_blocked, radius, jnp.inf)), radius)
        tried = jnp.abs(self.side.position(path.trial) - self.side.position(path.base.point))
        return jnp.where(move.retreats, smaller(path.radius, larger(tried, path.shift)) / _CUT, radius)

    def _with_trial(self, path: _Path, move: _Move, advance: Array, gap: Array, newton: Array) -> _Path:
        is_inside, goes_back, retreats, is_blocked = move
        # On a plateau the model's curvature is spurious, and Newton's steps would stay short for ever.
        creeps = gap > (1 - self._height(path.base)) / 2
        onward = smaller(larger(newton, jnp.where(creeps, _GROWTH * advance, 0)), path.radius)
        base = select(is_inside & (advance >= 0), path.here, path.base)
        origin, damping = select(retreats, (base, path.damping._replace(level=real(0))), (path.here, path.damping))
        onward = smaller(jnp.where(retreats, path.radius, onward), self.side.limit - self.side.position(origin.point))
        shift = jnp.where(goes_back, newton, jnp.where(is_inside | retreats, onward, 0))
        step = self.deviance.step(origin, damping, self._normal(origin.point), shift)
        return path._replace(
            here=origin,
            base=base,
            damping=damping,
            trial=self.deviance.moved(origin, step),
            shift=shift,
            corrections=jnp.where(is_inside | goes_back | retreats, 0, path.corrections + 1),
            turns=path.turns + 1,
            was_cut=is_blocked | goes_back | retreats | (path.was_cut & ~is_inside),
        )

    def _is_near(self, here: LocalModel, gain: Array, gap: Array, newton: Array) -> Array:
        noise, at = self._noise(self.best), self.side.position(here.point)
        is_level = (gain <= _GAIN + noise) & (jnp.abs(gap) <= _GAP + noise)
        is_short = jnp.abs(newton) <= _LAST_STEP * self._distance(here.point)
        return (is_level & is_short) | (jnp.abs(newton) <= 2 * epsilon() * jnp.abs(at))

    def _judged(self, path: _Path, crossing: Array, is_blocked: Array, is_void: Array, is_above: Array) -> _Path:
        """Ends the path at a ``crossing`` that is not NaN, at the domain's end, or where it can get no further.

        If the least predictor step leads to a profile that ``is_above`` the threshold, it has jumped across.
        """
        base, limit = path.base, self.side.limit
        at, noise = self.side.position(base.point), self._noise(base)
        distance, error = self._distance(base.point), length(self._normal(base.point))
        rounding = 4 * epsilon() * (jnp.abs(at) + distance + epsilon() * error)
        least = _LEAST_RADIUS * larger(distance, is_blocked * error) + rounding
        is_blurred = (noise > _BLURRED) & (noise > _MORE_BLURRED * self._noise(self.best))
        is_out = base.is_usable & ((limit - at <= rounding) | self.side.is_far(base.point) | is_blurred)
        is_stuck = ~(path.radius > least) | (path.turns >= _TURNS) | ~base.is_usable
        # The objective may have no value on the bound itself.
        is_out |= is_stuck & is_void & base.is_usable & (limit - at <= _CUT**2 * least)
        has_cause = is_blocked | is_void | is_above | (path.radius <= rounding) | (self._height(base) + noise > 0.9)
        last = jnp.where(has_cause & base.is_usable & (path.turns < _TURNS), at, jnp.nan)
        is_crossed = ~jnp.isnan(crossing) & ~is_out
        end = path.end._replace(
            position=jnp.where(is_out, limit, jnp.where(is_crossed, smaller(crossing, limit), last)),
            is_open=is_out | (~is_crossed & is_blocked & (self._height(base) < 1 - _GAP)),
            point=base.point,
        )
        return path._replace(end=end, is_going=~(is_out | is_crossed | is_stuck))
