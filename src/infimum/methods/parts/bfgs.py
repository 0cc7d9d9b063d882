"""One BFGS descent in a trust region, whose every step is a block: a trial point and its finite differences."""

import jax.numpy as jnp
from jax import Array

from infimum.base.arrays import dot, epsilon, integer, larger, max_norm, norm, real, select, smaller
from infimum.base.pytree import Node
from infimum.methods.parts.gradients import Site
from infimum.methods.parts.offsets import Differences, least_offset
from infimum.problem.domain import Domain
from infimum.search.run import Trial
from infimum.search.status import Status, first_status

_REJECTIONS = 5  # A round of steps has failed after this many rejections in a row.
_FAILURES = 3.0  # The descent ends after so many rounds. In the last, the model itself is doubted.
_RECOVERY = 0.7  # Each step that gains keeps this share of the failures.
_FLATTEST = 100.0  # The model's own step is at most this many times the trusted radius.
_GOOD_RATIO = 0.5  # A step that gains this share of what its parabola promised lets the next be longer.
_GROWTH = 1.5  # By this factor.
_NEARLY_LINEAR = 0.75  # Where f is convex along a step but this nearly straight, no minimum is near to be jumped over.
_FAST_GROWTH = 4.0  # So the radius grows by this factor.
_UPHILL = 0.5  # A step has passed the line's minimum if it ends uphill by this share of its first slope.
_AFTER_PASSING = 0.6  # The minimum is then bracketed, and the next step is at most so many times as long.
_AFTER_REJECTION = 0.8  # The same just after a rejection.
_SOFTENING = 2.0  # A model that is too stiff is softened by up to this factor.


class QuadraticModel(Node):
    """The gradient and inverse Hessian, and the constraints that held the last step."""

    gradient: Array
    metric: Array
    is_learnt: Array
    is_active: Array

    def learnt(self, s: Array, y: Array) -> "QuadraticModel":
        """The update of Broyden, Fletcher, Goldfarb and Shanno. Where f is not convex, steps lengthen instead."""
        sy = jnp.sum(s * y)
        learns = sy > epsilon() ** 0.5 * norm(s) * max_norm(y)
        metric = jnp.where(self.is_learnt, self.metric, jnp.sum(s * s) / sy * jnp.eye(len(s)))
        image = dot(metric, y) / sy
        stiffness = jnp.sum(y * image)
        # BFGS is slow to correct a curvature that is too high, so the model is rescaled first (self-scaling).
        softer = jnp.clip(1 / stiffness, 1, _SOFTENING)
        metric, image, stiffness = softer * metric, softer * image, softer * stiffness
        metric += jnp.outer(s * ((1 + stiffness) / sy) - image, s) - jnp.outer(s, image)
        return self.replace(metric=jnp.where(learns, metric, 2 * self.metric), is_learnt=self.is_learnt | learns)


class Bfgs(Node):
    """The descent is at ``site`` and will try ``step``, in units of ``scale``; a zero step reads the gradient again."""

    site: Site
    ahead: Site
    value: Array
    scale: Array
    step: Array
    radius: Array
    model: QuadraticModel
    differences: Differences
    expected: Array
    rejections: Array
    failures: Array
    status: Array

    @classmethod
    def begin(cls, domain: Domain, point: Array, scale: Array, radius: Array) -> "Bfgs":
        """A descent whose first block is about ``point``."""
        site, zeros = Site.blank(domain, point), jnp.zeros_like(point)
        size = larger(0.3 * epsilon() ** 0.5, least_offset(point / scale))
        return cls(
            site=site,
            ahead=site,
            value=real(jnp.inf),
            scale=scale,
            step=zeros,
            radius=real(radius),
            model=QuadraticModel(
                gradient=zeros,
                metric=real(jnp.eye(len(point))),
                is_learnt=jnp.asarray(False),
                is_active=site.no_constraints(),
            ),
            differences=Differences(
                sizes=domain.inward(point, size),
                offsets=zeros,
                curvature=zeros,
                is_fine=jnp.asarray(False),
            ),
            expected=real(jnp.inf),
            rejections=integer(0),
            failures=real(0),
            status=integer(Status.RUNNING),
        )

    def propose(self, domain: Domain, has_gradient: bool) -> tuple["Bfgs", Array]:
        """The trial point and, without a gradient, a finite-difference point for each axis."""
        ahead = self.site.moved(domain, self.step, self.scale)
        points = ahead.point[None]
        if not has_gradient:
            points = jnp.concatenate([points, ahead.stencil(domain, self.differences.sizes, self.scale)])
        return self.replace(ahead=ahead), points

    @property
    def has_faltered(self) -> Array:
        """Whether only finer differences could take it further."""
        return self.failures > 1.5

    def rejects(self, value: Array) -> Array:
        """Whether a trial with this value is of no use, so that its finite differences can be spared."""
        return ~(value < self.value) & jnp.any(self.step != 0)

    def told(self, domain: Domain, trials: Trial) -> "Bfgs":
        """Move if the trial is lower, learn from its gradient either way, and choose the next step."""
        value, is_repeat = trials.value[0], jnp.all(self.step == 0)
        gradient, differences, is_complete = self._gradient(domain, trials, is_repeat)
        is_accepted, old = (value < self.value) | is_repeat, self.model
        s = (self.ahead.point - self.site.point) / self.scale
        y = self.ahead.along(gradient, old.is_active) - self.site.along(old.gradient, old.is_active)
        model = select(is_complete & ~is_repeat, old.learnt(s, y), old)
        model = model.replace(gradient=jnp.where(is_accepted, gradient, old.gradient))

        change = value - self.value
        radius = self._radius(s, change, jnp.sum(gradient * s))
        gain = jnp.where(is_accepted & ~is_repeat, -change, 0)
        is_progress = gain > epsilon() ** 0.9 * jnp.abs(value)
        site, value = select(is_accepted, (self.ahead, value), (self.site, self.value))
        differences = select(is_accepted, differences, self.differences)
        moved = self.replace(
            site=site,
            value=value,
            radius=jnp.where(is_repeat, self.radius, radius),
            model=model,
            differences=differences.resized(value, gain, site.point / self.scale),
            rejections=jnp.where(is_progress | is_repeat, 0, self.rejections + 1),
            failures=jnp.where(is_progress, self.failures * _RECOVERY, self.failures),
        )
        return moved._with_step(domain, trials.gradient is not None)

    def _radius(self, s: Array, change: Array, slope_ahead: Array) -> Array:
        """The length to trust after the step ``s`` has changed f by ``change``."""
        slope = jnp.sum(self.model.gradient * s)
        vertex = jnp.where(change > slope, slope / (2 * (slope - change)), 0)  # Of the line's parabola.
        factor = jnp.where(change < _GOOD_RATIO / 2 * slope, _GROWTH, 1)
        factor = jnp.where((change < _NEARLY_LINEAR * slope) & (change > slope), _FAST_GROWTH, factor)
        factor = jnp.where(self.rejections > 0, _AFTER_REJECTION, factor)
        factor = jnp.where(slope_ahead > -_UPHILL * slope, _AFTER_PASSING, factor)
        shorter = jnp.clip(vertex, 0.1, 0.5) * norm(self.step)
        return jnp.where(change < 0, larger(factor * norm(s), self.radius / 2), shorter)

    def _gradient(self, domain: Domain, trials: Trial, is_repeat: Array) -> tuple[Array, Differences, Array]:
        """The gradient at the trial, the offsets to use next, and whether every entry could be computed."""
        value, old = trials.value[0], self.differences
        if trials.gradient is not None:
            gradient = trials.gradient[0] * self.scale
            is_finite = jnp.isfinite(gradient)
            return jnp.where(is_finite, gradient, 0), old, jnp.all(is_finite) & (value < jnp.inf)
        rises, rounding = trials.value[1:] - value, 4 * epsilon() * jnp.abs(value)
        quotients, offsets = self.ahead.derivatives(domain, trials.point[1:], rises[:, None], self.scale)
        is_complete = jnp.all(~jnp.isnan(offsets) | (domain.integer_spacing(self.ahead.point) > 0))
        is_second = is_repeat & (self.value < jnp.inf)
        if self.site.near is not None:
            return quotients[:, 0], old.in_region(offsets, rises, rounding, is_second), is_complete
        return *old.in_box(quotients[:, 0], offsets, rises, rounding, is_second, self.model.gradient), is_complete

    def _metric(self, is_free: Array) -> Array:
        """The inverse Hessian. Until one is learnt: that of each axis if it is known, else steepest descent's."""
        model, curvature = self.model, self.differences.curvature
        largest = jnp.max(jnp.where(is_free, jnp.abs(model.gradient), 0))
        direction = jnp.where(is_free & (largest > 0), model.gradient / largest, 0)
        steepest = self.radius / (norm(direction) * largest)
        guess = jnp.where(curvature > 0, 1 / curvature, jnp.where(largest > 0, steepest, 1))
        metric = jnp.where(model.is_learnt, model.metric, jnp.diag(guess))
        if self.site.near is None:
            return metric
        # A step that is projected onto the constraints from very far away would be lost in rounding.
        return metric * smaller(epsilon() ** -0.25 / norm(dot(metric, model.gradient)), 1)

    def _is_useless(self, step: Array, expected: Array, has_gradient: bool) -> Array:
        """Whether the step or its gain is below rounding, or too many like it have been rejected."""
        is_useless = jnp.all(jnp.abs(step) <= epsilon() * jnp.abs(self.site.point / self.scale))
        is_useless |= expected <= epsilon() * jnp.abs(self.value)
        is_useless |= self.rejections >= jnp.where(self.failures > 0, 2 * _REJECTIONS, _REJECTIONS)
        if has_gradient:
            return is_useless
        # A finite difference says nothing of steps that are far shorter than its offset.
        return is_useless | ((self.rejections > 0) & jnp.all(jnp.abs(step) <= 0.1 * jnp.abs(self.differences.sizes)))

    def _with_step(self, domain: Domain, has_gradient: bool) -> "Bfgs":
        """With the model's step, cut to the trust radius. After a failure the step is 0, for a new gradient."""
        model, differences, near = self.model, self.differences, self.site.near
        is_free = self.site.is_free(domain, model.gradient)
        metric = self._metric(is_free)
        step, is_active = self.site.newton_step(model.gradient, metric, is_free)
        expected, length = -jnp.sum(model.gradient * step), norm(step)
        is_sound = (expected >= -epsilon() * jnp.abs(self.value)) & (length < jnp.inf)
        step = step * smaller(self.radius / length, 1)
        if near is not None:
            # A model that is flat along the step would otherwise grow without end.
            metric *= smaller(_FLATTEST * self.radius / length, 1)
            is_active &= -near.excess <= 2 * norm(near.normals) * norm(step)

        has_failed, is_resizing = ~is_sound | self._is_useless(step, expected, has_gradient), differences.are_resizing
        # A failure counts for less while the offsets are still far from their right lengths.
        failures = self.failures + jnp.where(has_failed, jnp.where(is_resizing, 0.25, 1), 0)
        is_tiny = jnp.all(jnp.abs(step) * length <= epsilon() ** 0.4 * norm(step))
        is_minimum = is_sound & ((expected <= epsilon() ** 0.5 * jnp.abs(self.value)) | is_tiny)
        is_trusted = is_sound & ~(has_failed & (failures >= _FAILURES - 1) & ~is_minimum)
        has_curvature = jnp.all((differences.curvature > 0) | ~is_free) & ~is_resizing
        is_learnt = (model.is_learnt | has_curvature) & is_trusted
        return self.replace(
            step=jnp.where(has_failed, 0, step),
            radius=jnp.where(has_failed, larger(self.radius, smaller(length, 0.1)), self.radius),
            model=model.replace(metric=metric, is_learnt=is_learnt, is_active=is_active),
            differences=differences.switched(has_failed),
            expected=jnp.where(model.is_learnt & is_sound, expected, jnp.inf),
            failures=failures,
            status=first_status(
                (self.value == jnp.inf, Status.NO_PROGRESS),
                (failures < _FAILURES, Status.RUNNING),
                (is_minimum, Status.CONVERGED),
                otherwise=Status.NO_PROGRESS,
            ),
        )
