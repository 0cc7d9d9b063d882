"""One Levenberg-Marquardt descent, whose every step is a block: a trial point and its finite differences."""

import jax.numpy as jnp
from jax import Array

from infimum.base.arrays import (
    as_divisor,
    dot,
    epsilon,
    finite_or_zero,
    integer,
    larger,
    max_norm,
    norm,
    real,
    select,
    smaller,
)
from infimum.base.linear_algebra import conjugated, inverse
from infimum.base.pytree import Node
from infimum.engine.loops import when
from infimum.methods.parts.gradients import Site, scale_at
from infimum.methods.parts.offsets import least_offset
from infimum.problem.domain import Domain
from infimum.search.run import Trial
from infimum.search.status import Status, first_status

_FIRST_DAMPING = 1e-2  # Light, as is usual, since a rejection raises it fast.
_REJECTIONS = 8  # After so many in a row the damping has erased any step.
# A column's greatest past length damps it (More 1978), but fades by this factor at each step.
_FADING = 0.5
# No step is longer than this many scales, however little the residuals depend on a variable.
_LONGEST = 1.0
# Two columns are parallel, as far as J'J can tell, if their squared cosine is within this many roundings of 1.
_PARALLEL = 100
# In a valley the damping is this many roundings for each variable: just enough to invert J'J.
_VALLEY_DAMPING = 16
# If the damping alone holds up a direction, one of the few variables in it has about this share of its inverse.
_OUTWEIGHS = 0.25
# A descent creeps if a step would gain less than this share of its value.
_CREEPING = 1e-8
# A variable that makes less than this share of the model needs a long offset: a short one leaves only three digits.
_FAINT = 1e-5


class GaussNewton(Node):
    """The descent is at ``site``, where J'J is ``normal`` and J'r is ``gradient``, in units of ``scale``.

    J'J rounds away the difference between nearly dependent columns, such as the powers of a timestamp. A descent
    that would end there goes on along their *valley*, marked by a ``damping`` of 0: its offsets are long, so that
    rounding spares that difference, and each step comes from a factorisation of J itself.
    """

    site: Site
    ahead: Site
    value: Array
    scale: Array
    step: Array
    normal: Array
    gradient: Array
    lengths: Array
    damping: Array
    expected: Array
    rejections: Array
    status: Array

    @classmethod
    def begin(cls, domain: Domain, point: Array, scale: Array, radius: Array) -> "GaussNewton":
        """A descent whose first block is about ``point``."""
        site, zeros = Site.blank(domain, point), jnp.zeros_like(point)
        return cls(
            site=site,
            ahead=site,
            value=real(jnp.inf),
            scale=scale,
            step=zeros,
            normal=jnp.diag(zeros),
            gradient=zeros,
            lengths=zeros,
            damping=real(_FIRST_DAMPING),
            expected=real(jnp.inf),
            rejections=integer(0),
            status=integer(Status.RUNNING),
        )

    def propose(self, domain: Domain, has_gradient: bool) -> tuple["GaussNewton", Array]:
        """The trial point and, without a Jacobian, a finite-difference point for each axis."""
        ahead = self.site.moved(domain, self.step, self.scale)
        points = ahead.point[None]
        if not has_gradient:
            # A variable is probed at its own size, or at the length over which it changes r by its norm.
            size = jnp.abs(ahead.point / self.scale)
            length_scale = jnp.where(self.lengths > 0, jnp.sqrt(self.value) / self.lengths, 0.1)
            size = (
                smaller(larger(size * domain.has_users_origin, length_scale), 1) if self.site.near is None else real(1)
            )
            # Beside a large value of another variable, rounding would swallow the change over a short offset.
            is_faint = self.lengths * size < _FAINT * jnp.sum(self.lengths * jnp.abs(ahead.point / self.scale))
            share = jnp.where((self.damping == 0) | is_faint, epsilon() ** 0.25, epsilon() ** 0.5)
            size = larger(share * size, least_offset(ahead.point / self.scale))
            offsets = domain.inward(ahead.point, size)
            points = jnp.concatenate([points, ahead.stencil(domain, offsets, self.scale)])
        return self.replace(ahead=ahead), points

    @property
    def has_faltered(self) -> Array:
        """Whether several trials in a row have failed."""
        return self.rejections > _REJECTIONS // 2

    def rejects(self, value: Array) -> Array:
        """Whether a trial with this value is of no use, so that its finite differences can be spared."""
        return ~(value < jnp.where(self._repeats_point, jnp.inf, self.value))

    @property
    def _repeats_point(self) -> Array:
        """Whether this is the first block in a valley, which only reads J again."""
        return (self.damping == 0) & jnp.all(self.step == 0)

    def told(self, domain: Domain, trials: Trial) -> "GaussNewton":
        """Move if the trial is lower, adjust the damping, and choose the next step.

        The damping follows Nielsen's (1999) cubic rule, but may fall to 0.1 of itself where his falls to 1/3.
        """
        value, residuals = trials.value[0], trials.residuals[0]
        if trials.jacobian is not None:
            columns = trials.jacobian[0].T * self.scale[:, None]
            columns = finite_or_zero(columns)
        else:
            rises = jnp.where(trials.value[1:, None] < jnp.inf, trials.residuals[1:] - residuals, jnp.nan)
            columns = self.ahead.derivatives(domain, trials.point[1:], rises, self.scale)[0]
        s = (self.ahead.point - self.site.point) / self.scale
        predicted = -jnp.sum(s * (2 * self.gradient + dot(self.normal, s)))
        ratio = jnp.clip(jnp.where(predicted > 0, (self.value - value) / predicted, 1), 0, 1)
        normal = dot(columns, columns.T)
        damping = larger(self.damping * larger(1 - (2 * ratio - 1) ** 3, 0.1), len(s) * epsilon())
        accepted = self.replace(
            site=self.ahead,
            value=value,
            normal=normal,
            gradient=dot(columns, residuals),
            lengths=larger(norm(columns), _FADING * self.lengths),
            damping=jnp.where(self.damping == 0, 0, damping),
            rejections=jnp.where(
                (self.value - value > 4 * epsilon() * value) | self._repeats_point, 0, self.rejections + 1
            ),
        )
        rejected = self.replace(damping=self.damping * 4 * 2.0**self.rejections, rejections=self.rejections + 1)
        return select(self.rejects(value), rejected, accepted)._with_step(domain, columns)

    def _factored_step(self, columns: Array, is_free: Array) -> Array:
        """The undamped step, by Gram and Schmidt on J's columns."""
        units, least = jnp.where(is_free, 1 / as_divisor(norm(columns)), 0), (_VALLEY_DAMPING * epsilon()) ** 2
        directions, squares = conjugated(jnp.diag(real(is_free)), columns * units[:, None], True, least, is_rolled=True)
        return -dot(jnp.where(squares > 0, dot(directions, self.gradient * units) / squares, 0), directions) * units

    def _has_parallels(self, is_free: Array) -> Array:
        squares = jnp.diag(self.normal)
        is_parallel = (self.normal / squares) * (self.normal / squares[:, None]) > 1 - _PARALLEL * epsilon()
        return jnp.any(is_parallel & is_free & is_free[:, None] & ~jnp.eye(len(squares), dtype=bool))

    def _with_step(self, domain: Domain, columns: Array) -> "GaussNewton":
        """``columns`` are those of the last trial. In a valley that is the site, or else the descent is over."""
        is_in_valley = self.damping == 0
        damping = jnp.where(is_in_valley, _VALLEY_DAMPING * len(self.step) * epsilon(), self.damping)
        is_free = self.site.is_free(domain, self.gradient) & (self.lengths > 0)
        # The last term holds back a variable that r hardly depends on, without slowing the others.
        held = damping * self.lengths**2 + jnp.abs(self.gradient) / _LONGEST
        sizes = jnp.where(is_free, jnp.sqrt(self.lengths**2 + held), 1)
        unit = jnp.where(is_free[:, None] & is_free, self.normal / sizes / sizes[:, None], 0)
        metric = inverse(unit + jnp.diag(jnp.where(is_free, held / sizes**2, 1))) / sizes / sizes[:, None]
        step = self.site.newton_step(self.gradient, metric, is_free)[0]
        if self.site.near is None:  # Constraints need the metric.
            step = when(is_in_valley, lambda _: self._factored_step(columns, is_free), step)
        slope, curvature = jnp.sum(step * self.gradient), jnp.sum(dot(step, columns) ** 2)
        # A valley may lead to far larger numbers than those that the descent began with.
        growth = larger(scale_at(domain, self.site.point) / self.scale, 1)
        line_factor = jnp.where(is_in_valley, smaller(-slope / curvature, _LONGEST / max_norm(step / growth)), 1)
        expected = -jnp.sum(step * (2 * self.gradient + dot(self.normal, step)))
        step, expected = line_factor * step, jnp.where(is_in_valley, -line_factor * slope, expected)
        is_sound = (expected >= 0) & (norm(step) < jnp.inf)
        is_lost = jnp.all(jnp.abs(step) <= epsilon() * jnp.abs(self.site.point / self.scale))
        is_over = (self.rejections >= _REJECTIONS) | is_lost | (is_sound & (expected <= epsilon() * self.value))
        is_over |= is_in_valley & ((self.rejections > 0) | ~is_sound)
        # Where the damping outweighs a direction's own curvature, it hides any gain along it.
        is_hidden = (jnp.max(jnp.diag(metric) * is_free * sizes**2) * damping > _OUTWEIGHS) & (self.rejections <= 1)
        creeps = is_hidden & ((damping <= len(step) * epsilon()) | (expected <= _CREEPING * self.value))
        # Damping makes any step look useless, so the claim rests on the gain expected before the rejections.
        promised = jnp.where(is_in_valley, jnp.fmin(expected, self.expected), expected)
        promised = jnp.where(self.rejections == 0, promised, self.expected)
        rounding = epsilon() * jnp.sum(self.lengths * (jnp.abs(self.site.point / self.scale) + epsilon() ** 0.5))
        is_minimum = promised <= epsilon() ** 0.4 * self.value + 100 * rounding * (jnp.sqrt(self.value) + rounding)
        # Long offsets also see past the rounding of a model that has fewer digits than its type.
        is_doubtful = self._has_parallels(is_free) | ~is_minimum | jnp.all(self.lengths == 0)
        enters_valley = ~is_in_valley & (self.value > 0) & (self.value < jnp.inf) & (creeps | (is_over & is_doubtful))
        status = first_status(
            (self.value == jnp.inf, Status.NO_PROGRESS),
            (~is_over | enters_valley, Status.RUNNING),
            (jnp.all(self.lengths == 0) & (self.value > 0), Status.STALLED),
            (is_minimum, Status.CONVERGED),
            otherwise=Status.NO_PROGRESS,
        )
        return self.replace(
            step=jnp.where(is_sound & ~enters_valley, step, 0),
            damping=jnp.where(enters_valley, 0, self.damping),
            rejections=jnp.where(enters_valley, 0, self.rejections),
            expected=promised,
            status=status,
        )
