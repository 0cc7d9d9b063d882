"""One of the default's explorers: it finds a start in one of several ways, descends from it, and keeps score."""

import enum
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from infimum.base.arrays import epsilon, integer, is_first_least, larger, pick, real, select, smaller, when
from infimum.base.draws import Draws
from infimum.base.pytree import Node
from infimum.methods.default import moves
from infimum.methods.parts.slopes import scale_at
from infimum.problem.domain import Domain
from infimum.search.run import Run, Trial
from infimum.search.status import Status


class Way(enum.IntEnum):
    """How an episode finds its start."""

    POLISH = 0  # The best point, if no descent has ended there.
    UNIFORM = 1
    MAGNITUDES = 2
    HOP = 3
    SWEEP = 4


# Each way's share of the blocks while none gains, and how long it waits at first.
_SHARES = (4.0, 1.0, 0.8, 4.0, 0.3)
_HANDICAPS = (70.0, 0.0, 90.0, 90.0, 50.0)
# The shares where f is a sum over its variables.
_ADDITIVE_SHARES = (16.0, 1.0, 0.4, 0.8, 8.0)
# Bounds are wide, or far too wide, if the best point's coordinates are in geometric mean under this share of them.
_WIDE, FAR_TOO_WIDE = 0.11, 0.065
# The shares within wide bounds.
_WIDE_SHARES = (4.0, 1.0, 4.0, 3.0, 0.3)
# A way that has just gained has its share multiplied by this, and keeps the next share of that at each failure.
_REWARD, _MEMORY = 3.0, 0.75
# The first start is the best of this many times the usual number of points.
_FIRST_SCOUTS = 2
# The blocks of a sweep.
_SWEEP_BLOCKS = 12
# A descent that lags is dropped if this many steps like its last, or one for every two variables, would not catch
# up. Every second one gets the next factor more, every fourth its square, and so on, since no one patience suits
# all valleys (Luby et al. 1993).
_HORIZON, _LONGER = 4.0, 2.0
# In many variables one step's gain says little, so each is remembered for a step per this many variables.
_FADING = 12.0
# If bounds are far too wide a descent has a long, bending way, and gets so many times the horizon and the life.
_WIDE_HORIZON, _WIDE_LIFE = 8.0, 3
# A descent has fallen back to the best point within this share of each scale, or the next of where it began.
_CAPTURE, _CAPTURE_SHARE = 0.1, 0.25
# Or to its value, as at a symmetric copy: within this share of where it began, with steps under the next of each scale.
_LEVEL, _SETTLED = 5e-4, 3e-3
# One that expects more than this many times its height above that value may yet end below it.
_OVERSHOOT = 4
# A descent that is closing in fast on a new minimum leaves the last digits to a later polish, once its
# steps are below this share of each scale and it expects less than the next share of its last gain.
_ROUGH, _FAST = 1e-5, 0.1
# After a sweep of a sum over the variables, it does so once it expects less than this share of the episode's gain.
_SWEPT = 1e-3
# The first step of a descent, as a share of each scale: from a start drawn anywhere, and from one near the best.
_FAR_STEP, _NEAR_STEP = 0.1, 0.02
# It gives way after this many blocks, and so many more a variable.
_LIFE, _LIFE_A_VARIABLE = 300, 20


class Ledger(Node):
    """The way whose ``clock`` is earliest goes next. A clock runs slower while its way's ``credit`` is high."""

    clocks: Array
    credits: Array
    episodes: Array
    # The best value when a descent last ended there.
    polished: Array


class Episode(Node):
    """``scouting`` blocks are still to come before the descent, which will start from ``start``."""

    way: Array
    scouting: Array
    age: Array
    start: Array
    start_value: Array
    # The best value of the whole search when the episode began, and the episode's own.
    bar: Array
    lowest: Array
    # What its last step gained, or more if an earlier gain has not faded.
    last_gain: Array


class Explorer(Node):
    """Its ``descent`` is a ``Bfgs`` or a ``GaussNewton``. Each block has ``size`` points."""

    ledger: Ledger
    episode: Episode
    sweep: moves.Sweep
    hops: moves.Hops
    descent: Any

    @classmethod
    def begin(cls, kind: Any, domain: Domain, first: Trial, is_leader: Array, size: int, seen: int) -> "Explorer":
        """The leader may start from ``first``, the best of ``seen`` points. The others never polish."""
        blocks = _scouting_blocks(len(first.point), size)
        point, infinity = first.point, real(jnp.inf)
        episode = Episode(
            way=integer(Way.UNIFORM),
            scouting=integer(
                jnp.where(is_leader, jnp.maximum(_FIRST_SCOUTS * blocks - seen // max(size, 2), 0), blocks)
            ),
            age=integer(0),
            start=point,
            start_value=jnp.where(is_leader, first.value, infinity),
            bar=first.value,
            lowest=infinity,
            last_gain=infinity,
        )
        ledger = Ledger(
            clocks=jnp.where((np.arange(len(Way)) == Way.POLISH) & ~is_leader, infinity, real(_HANDICAPS)),
            credits=real(jnp.zeros(len(Way))),
            episodes=integer(1),
            polished=first.value,
        )
        descent = kind.begin(domain, point, scale_at(domain, point), real(_FAR_STEP))
        return cls(
            ledger=ledger, episode=episode, sweep=moves.Sweep.begin(point), hops=moves.Hops.begin(), descent=descent
        )

    def propose(
        self, domain: Domain, run: Run, random: Draws, size: int, has_gradient: bool
    ) -> tuple["Explorer", Array]:
        """The next block of the descent, or of the search for a start."""
        way, is_scouting = self.episode.way, self.episode.scouting > 0
        descent, points = self.descent.propose(domain, has_gradient)
        # Drawn outside the branch that uses them, which is the faster under vmap.
        u = moves.uniforms(random, size, len(run.best))

        def shaped(anywhere: Array) -> Array:
            near = jnp.where(
                way == Way.HOP,
                self.hops.points(domain, run.best, u, size, has_wide_bounds(domain, run.best)),
                self.sweep.points(domain, run.best, u, size),
            )
            return jnp.where(way == Way.MAGNITUDES, moves.across_magnitudes(domain, anywhere, u), near)

        points = when(is_scouting & (way < Way.HOP), lambda _: random.each(domain.draw_start, size), points)
        return self.replace(descent=descent), when(is_scouting & (way > Way.UNIFORM), shaped, points)

    def has_enough(self, trials: Trial) -> Array:
        """Whether the block's first point makes the rest useless."""
        return (self.episode.scouting == 0) & self.descent.rejects(trials.value[0])

    def told(self, domain: Domain, run: Run, trials: Trial) -> "Explorer":
        """Go on with the episode, or score it and begin the next."""
        old, found = self.episode, Trial(trials.point, trials.value).least()
        is_scouting, fun = old.scouting > 0, smaller(found.value, run.fun)
        best = jnp.where(found.value < run.fun, found.point, run.best)
        descent = self.descent.told(domain, trials)
        is_start = is_scouting & (found.value < old.start_value)
        gain = jnp.where(descent.value < self.descent.value, self.descent.value - descent.value, 0)
        faded = jnp.where(old.last_gain < jnp.inf, max(1 - _FADING / len(best), 0) * old.last_gain, 0)
        episode = old.replace(
            scouting=old.scouting - integer(is_scouting),
            age=old.age + integer(trials.counted[-1]),  # A block that was cut short cost little.
            start=jnp.where(is_start, found.point, old.start),
            start_value=jnp.where(is_start, found.value, old.start_value),
            lowest=smaller(found.value, old.lowest),
            last_gain=jnp.where(is_scouting, jnp.inf, jnp.where(gain > 0, larger(gain, faded), old.last_gain)),
        )
        has_scouted = is_scouting & (episode.scouting == 0)
        is_fruitless = (episode.start_value == jnp.inf) | ((old.way == Way.SWEEP) & ~_is_gain(episode.lowest, old.bar))
        is_rough = (
            _is_roughly_done(episode, descent, self.sweep.is_additive)
            & (descent.status == Status.RUNNING)
            & ~is_scouting
        )
        is_wide = has_wide_bounds(domain, best)
        # A descent's own probes may hold the record, so it lags only behind what others found.
        gap = jnp.where(episode.lowest > fun, descent.value - fun, 0)
        is_back = _has_fallen_back(episode, descent, best, gap)
        is_far = has_wide_bounds(domain, best, FAR_TOO_WIDE)
        is_dropped = is_back | self._is_hopeless(episode, descent, gap, is_far)
        has_ended = (descent.status != Status.RUNNING) & ~is_scouting
        is_done = has_ended | is_rough | is_dropped | (episode.age > _life(len(best), is_far))
        is_over = jnp.where(is_scouting, has_scouted & is_fruitless, is_done)
        is_level = ~_is_gain(fun, episode.lowest) & ~_is_gain(fun, old.bar)
        hops = select(is_over & (old.way == Way.HOP), self.hops.told(is_back | is_level), self.hops)

        ledger, following = self._next(episode, best, fun, has_ended, is_wide, len(trials.value))
        ledger, episode = select(is_over, (ledger, following), (self.ledger, episode))
        begins = (episode.scouting == 0) & (is_over | has_scouted)
        has_own_sizes = (episode.way == Way.MAGNITUDES) | (is_wide & (episode.way != Way.UNIFORM))
        scale = scale_at(domain, episode.start, jnp.where(has_own_sizes, moves.OWN_SIZES, moves.ANY_SIZES))
        radius = jnp.where((episode.way == Way.UNIFORM) | (episode.way == Way.MAGNITUDES), _FAR_STEP, _NEAR_STEP)
        fresh = type(descent).begin(domain, episode.start, scale, radius)
        sweep = self.sweep.told(run, trials, is_scouting & (old.way == Way.SWEEP))
        # While it scouts, the descent is kept fresh, so that its unused proposals cost a domain's loops nothing.
        return Explorer(
            ledger=ledger,
            episode=episode,
            sweep=sweep,
            hops=hops,
            descent=select(begins | (episode.scouting > 0), fresh, descent),
        )

    def _is_hopeless(self, episode: Episode, descent: Any, gap: Array, is_far: Array) -> Array:
        count = self.ledger.episodes
        horizon = max(_HORIZON, len(episode.start) / 2) * _LONGER ** jnp.log2(real(count & -count))
        reach = jnp.where(is_far, _WIDE_HORIZON, 1) * horizon * larger(episode.last_gain, descent.expected)
        return (reach < gap) | ((gap > 0) & descent.has_faltered)

    def _next(
        self, episode: Episode, best: Array, fun: Array, has_ended: Array, is_wide: Array, size: int
    ) -> tuple[Ledger, Episode]:
        """The ledger with this episode scored, and the episode that follows."""
        old, ways, dim = self.ledger, jnp.arange(len(Way), dtype=jnp.int32), len(best)
        is_own = ways == episode.way
        has_gained = _is_gain(episode.lowest, episode.bar) & (old.episodes > 1)
        credits = jnp.where(is_own, jnp.where(has_gained, 1, _MEMORY * old.credits), old.credits)
        shares = jnp.where(is_wide, real(_WIDE_SHARES), real(_SHARES))
        shares = jnp.where(self.sweep.is_additive, real(_ADDITIVE_SHARES), shares)
        clocks = old.clocks + jnp.where(is_own, episode.age / (shares * (1 + _REWARD * credits)), 0)
        is_finished = (episode.lowest <= fun) & has_ended
        polished = jnp.where(is_finished | (episode.way == Way.POLISH) & ~has_gained, fun, old.polished)
        # While sweeps still find lower wells, the last digits can wait. They come when the sweeps stop gaining.
        has_swept = self.sweep.is_additive & (episode.way == Way.SWEEP)
        is_idle = (ways == Way.POLISH) & (~_is_gain(fun, polished) | (has_swept & has_gained))
        is_urgent = (ways == Way.POLISH) & has_swept & (clocks < jnp.inf)
        due = jnp.where(is_idle, jnp.inf, jnp.where(is_urgent, -jnp.inf, clocks))
        way = pick(ways, is_first_least(due))
        # An idle way saves up no time.
        clocks = jnp.where(is_idle, larger(clocks, jnp.min(due)), clocks)
        blocks = _scouting_blocks(dim, size)
        sweeps = -(-_SWEEP_BLOCKS * dim // size)
        scouting = pick(integer([0, blocks, blocks, 1, sweeps]), ways == way)
        following = Episode(
            way=way,
            scouting=scouting,
            age=integer(0),
            start=best,
            start_value=jnp.where(way == Way.POLISH, fun, jnp.inf),
            bar=fun,
            lowest=real(jnp.inf),
            last_gain=real(jnp.inf),
        )
        return Ledger(clocks=clocks, credits=credits, episodes=old.episodes + 1, polished=polished), following


def _has_fallen_back(episode: Episode, descent: Any, best: Array, gap: Array) -> Array:
    """Whether a descent that is ``gap`` above the best value can only find that again."""

    def distance(point: Array) -> Array:
        return jnp.max(jnp.abs(point - best) / descent.scale)

    is_near = distance(descent.site.point) < smaller(_CAPTURE, _CAPTURE_SHARE * distance(episode.start))
    is_level = (gap < _LEVEL * (episode.start_value - descent.value)) & (descent.expected < _OVERSHOOT * gap)
    return (gap > 0) & (is_near | is_level & (jnp.max(jnp.abs(descent.step)) < _SETTLED))


def _is_roughly_done(episode: Episode, descent: Any, is_additive: Array) -> Array:
    is_near = jnp.max(jnp.abs(descent.step)) < _ROUGH
    is_fast = (descent.expected < _FAST * episode.last_gain) & (descent.rejections == 0)
    is_swept = is_additive & (episode.way == Way.SWEEP) & (descent.expected < _SWEPT * (episode.bar - episode.lowest))
    return (episode.way != Way.POLISH) & (is_near & is_fast | is_swept)


def has_wide_bounds(domain: Domain, best: Array, share: float = _WIDE) -> Array:
    """Whether the bounds seem to have been set far beyond the answer."""
    sizes = larger(jnp.abs(best) / domain.extent(best), share**2)
    return (jnp.mean(jnp.log(sizes)) < math.log(share)) & domain.has_users_origin


def _life(dim: int, is_far: Array) -> Array:
    return (_LIFE + _LIFE_A_VARIABLE * dim) * jnp.where(is_far, _WIDE_LIFE, 1)


def _scouting_blocks(dim: int, size: int) -> int:
    return 1 if size > 1 else min(dim + 1, 8)


def _is_gain(value: Array, bar: Array) -> Array:
    """Whether a value is lower by more than a descent's own imprecision."""
    return value < bar - epsilon() ** 0.75 * jnp.abs(value)
