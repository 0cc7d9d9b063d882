"""The default's multistart: it finds a start, descends from it, and drops a descent that cannot set a record."""

import enum
from typing import Any

import jax.numpy as jnp
from jax import Array

from infimum.base.arrays import epsilon, integer, larger, max_norm, real, select, smaller
from infimum.base.pytree import Node
from infimum.engine.loops import when
from infimum.methods.default import starts
from infimum.methods.parts.gradients import scale_at
from infimum.problem.domain import Domain
from infimum.search.run import Run, Trial
from infimum.search.status import Status

_FIRST_STEP = 0.05  # As a share of each scale: short enough to keep a descent in the basin where it starts.
_OWN_SIZES = 4.0  # From a shrunk start, a variable's scale is this many times its value.
_PERIOD = 6  # While descents are quick, all but one in so many starts are uniform; later, one in half as many.
_SWEEP_BLOCKS = 12  # The moves of each variable in a sweep.
_REPEATS = 4  # A sweep that gains earns so many more.
_HORIZON = 8.0  # A slow descent that lags may take so many steps like its last, and any one a variable, to catch up.
_CAPTURE = 0.2  # A descent that lags is dropped this near the best point, as a share of each scale.
_SIZEABLE = 0.1  # A gain counts as sizeable down to this share of another.
_QUICK = 7  # A quick descent closes in on its minimum within so many blocks of its last sizeable gain.
_CLOSE = 1e-3  # It has closed in once a step below this share of each scale expects no sizeable gain.
_ROUGH = 1e-5  # From a step this short, its last digits can wait until other starts have been tried.


class Start(enum.IntEnum):
    """Where a descent begins."""

    BEST = 0  # At a record that another part set.
    UNIFORM = 1
    SHRUNK = 2
    SWEPT = 3


class Episode(Node):
    """``scouting`` blocks of points, among which is the ``start``, and then a descent from it."""

    kind: Array
    scouting: Array
    start: Array
    # The search's record when the episode began, and the episode's own.
    bar: Array
    lowest: Array
    last_gain: Array
    greatest_gain: Array
    # Blocks since a sizeable gain; -inf once it has closed in.
    waited: Array

    @classmethod
    def of(cls, kind: Any, best: Array, fun: Array, size: int) -> "Episode":
        sweep, infinity = _SWEEP_BLOCKS * (len(best) if size == 1 else 1), real(jnp.inf)
        scouting = integer(jnp.where(kind == Start.SWEPT, sweep, kind != Start.BEST))
        return cls(integer(kind), scouting, best, fun, infinity, infinity, real(0), real(0))

    def descended(self, before: Any, after: Any, is_whole: Array) -> "Episode":
        """After a step of its descent. A block that was cut short cost little, and does not count."""
        gain = jnp.where((after.value < before.value) & (before.value < jnp.inf), before.value - after.value, 0)
        last_gain = jnp.where(gain > 0, gain, self.last_gain)
        is_close = max_norm(after.step) < _CLOSE
        is_close &= (after.expected < _SIZEABLE * last_gain) & (after.rejections == 0)
        waited = jnp.where(gain > _SIZEABLE * self.greatest_gain, smaller(self.waited, 0), self.waited + is_whole)
        waited = jnp.where(is_close, -jnp.inf, waited)
        return self.replace(last_gain=last_gain, greatest_gain=larger(gain, self.greatest_gain), waited=waited)


class Descents(Node):
    """Its ``descent`` is a ``Bfgs`` or a ``GaussNewton``. ``count`` is of episodes."""

    episode: Episode
    descent: Any
    count: Array
    is_quick: Array
    # The record when a descent last ended there; -inf for descents that leave that to another, beside them.
    polished: Array
    sweep: starts.Sweep
    repeats: Array

    @classmethod
    def begin(cls, kind: Any, domain: Domain, first: Trial, number: Array, size: int) -> "Descents":
        """Of several side by side, number 0 may start from ``first``."""
        episode = Episode.of(Start.UNIFORM, first.point, first.value, size)
        return cls(
            episode=episode.replace(lowest=jnp.where(number == 0, first.value, jnp.inf)),
            descent=kind.begin(domain, first.point, scale_at(domain, first.point), real(_FIRST_STEP)),
            count=integer(1),
            is_quick=jnp.asarray(True),
            polished=jnp.where(number == 0, first.value, -jnp.inf),
            sweep=starts.Sweep(integer(number * 1000), first.point),
            repeats=integer(0),
        )

    @property
    def needs_starts(self) -> Array:
        return self.episode.scouting > 0

    def propose(self, domain: Domain, run: Run, anywhere: Array, u: Array, has_gradient: bool) -> tuple[Any, Array]:
        """The next block of the descent, or of the search for a start. ``u`` has two more numbers than ``anywhere``."""

        def scouts(_: Array) -> Array:
            own = u[2:].reshape(anywhere.shape)
            points = jnp.where(kind == Start.SHRUNK, starts.shrunk(domain, anywhere, u[:2], own), anywhere)
            return jnp.where(kind == Start.SWEPT, self.sweep.points(domain, run.best, own), points)

        (descent, points), kind = self.descent.propose(domain, has_gradient), self.episode.kind
        return self.replace(descent=descent), when(self.needs_starts, scouts, points)

    def has_enough(self, trials: Trial) -> Array:
        """Whether the block's first point makes the rest useless."""
        return (self.episode.scouting == 0) & self.descent.rejects(trials.value[0])

    def told(self, domain: Domain, run: Run, trials: Trial) -> "Descents":
        """Go on with the episode, or begin the next."""
        old, found = self.episode, Trial(trials.point, trials.value).least()
        best, fun = select(found.value < run.fun, (found.point, found.value), (run.best, run.fun))
        is_scouting, descent = old.scouting > 0, self.descent.told(domain, trials)
        scouted = old.replace(
            scouting=old.scouting - 1, start=jnp.where(found.value < old.lowest, found.point, old.start)
        )
        episode = select(is_scouting, scouted, old.descended(self.descent, descent, trials.counted[-1]))
        episode = episode.replace(lowest=smaller(found.value, old.lowest))
        is_sweep, has_gained = old.kind == Start.SWEPT, is_gain(episode.lowest, old.bar)
        # A descent's own finite-difference points may hold the record, so it lags only behind what others found.
        gap = jnp.where(episode.lowest > fun, descent.value - fun, 0)
        is_rough = (episode.waited == -jnp.inf) & (max_norm(descent.step) < _ROUGH) & (old.kind != Start.BEST)
        has_ended = descent.status != Status.RUNNING
        is_over = jnp.where(
            is_scouting,
            (episode.scouting == 0) & ((episode.lowest == jnp.inf) | is_sweep & ~has_gained),
            has_ended | is_rough | self._is_hopeless(episode, descent, best, gap),
        )
        going = self.replace(
            episode=episode,
            is_quick=self.is_quick & ~((episode.lowest <= fun) & (episode.waited > _QUICK)),
            sweep=select(is_scouting & is_sweep, self.sweep.told(run, trials), self.sweep.replace(merged=best)),
        )
        new = select(is_over, going._next(best, fun, has_ended, len(trials.value)), going)
        start, is_shrunk = new.episode.start, new.episode.kind == Start.SHRUNK
        scale = jnp.where(is_shrunk, scale_at(domain, start, _OWN_SIZES), scale_at(domain, start))
        # Until it has a start the descent is reset, so that a region need not project its unused proposals.
        fresh = type(descent).begin(domain, start, scale, real(_FIRST_STEP))
        return new.replace(descent=select(is_over | is_scouting, fresh, descent))

    def _is_hopeless(self, episode: Episode, descent: Any, best: Array, gap: Array) -> Array:
        """Whether a descent that is ``gap`` above the record is too slow to catch up, or can only find that again."""
        # No one patience suits all valleys, so it follows the sequence 1, 2, 1, 4, ... (Luby et al. 1993).
        horizon = (len(best) + jnp.where(self.is_quick, 0, _HORIZON)) * real(self.count & -self.count)
        distance, first = (jnp.max(jnp.abs(p - best) / descent.scale) for p in (descent.site.point, episode.start))
        is_back = distance < smaller(_CAPTURE, first / 4)
        return (gap > 0) & (
            (horizon * larger(episode.last_gain, descent.expected) < gap) | is_back | descent.has_faltered
        )

    def _next(self, best: Array, fun: Array, has_ended: Array, size: int) -> "Descents":
        """A record with digits to gain is descended from, a sweep that gains is repeated, and the rest take turns."""
        old = self.episode
        is_own, has_gained = old.lowest <= fun, is_gain(old.lowest, old.bar)
        is_polished = (is_own & has_ended) | (old.kind == Start.BEST)
        polished = jnp.where(is_polished, smaller(fun, self.polished), self.polished)
        repeats = jnp.where(
            old.kind == Start.SWEPT,
            jnp.where(has_gained, _REPEATS, self.repeats - 1),
            self.repeats,
        )
        period = integer(jnp.where(self.is_quick, _PERIOD, _PERIOD // 2))
        turn, place = jnp.divmod(self.count, period)
        kind = jnp.where(place < period - 1, Start.UNIFORM, jnp.where(turn & 1 == 0, Start.SWEPT, Start.SHRUNK))
        kind = jnp.where(
            is_gain(fun, polished) & ((kind != Start.UNIFORM) | ~self.is_quick),
            Start.BEST,
            jnp.where(repeats > 0, Start.SWEPT, kind),
        )
        episode = Episode.of(kind, best, fun, size)
        return self.replace(episode=episode, count=self.count + 1, polished=polished, repeats=repeats)


def is_gain(value: Array, bar: Array) -> Array:
    """Whether a value is lower by more than a descent's own imprecision."""
    return value < bar - epsilon() ** 0.75 * jnp.abs(value)
