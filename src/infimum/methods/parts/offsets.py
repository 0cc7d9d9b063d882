"""Forward differences whose offsets adapt to the objective's curvature and rounding as a descent goes."""

import jax.numpy as jnp
from jax import Array

from infimum.base.arrays import epsilon, larger, max_norm, smaller
from infimum.base.pytree import Node

_FINE_ROUNDINGS = 6.0  # Over a fine offset, the curvature changes f by this many roundings.
_SHRINK = 1e-3  # An offset that met no finite value shrinks by this factor, and none by more at once.
_LENGTHEN = 30.0  # One over which the change is lost in rounding grows by this.
_LONGEST = 1e-2  # Over more than this share of the scale, a difference is no longer a derivative.


class Differences(Node):
    """The signed ``sizes`` of the next offsets, the last ``offsets``, and f's ``curvature`` along each axis.

    A forward difference errs by half the curvature times its offset. That is measured now and then by a second
    difference on the other side, and subtracted, which gives nearly a central difference at the cost of a forward one.
    An offset that gave no finite value is stored as 0. Noisy values need long offsets and a changing curvature short
    ones, so after each failure the descent tries the other kind: ``is_fine`` marks the short.
    """

    sizes: Array
    offsets: Array
    curvature: Array
    is_fine: Array

    def resized(self, value: Array, gain: Array, point: Array) -> "Differences":
        """With offsets over which the curvature shows above rounding, but is no more than the search is gaining."""
        wanted = jnp.clip(gain, epsilon() ** 0.8 * jnp.abs(value), epsilon() ** 0.5 * jnp.abs(value))
        wanted = jnp.where(self.is_fine, _FINE_ROUNDINGS * epsilon() * jnp.abs(value), wanted)
        size, curvature = jnp.abs(self.sizes), jnp.abs(self.curvature)
        ideal = jnp.clip(jnp.sqrt(2 * wanted / curvature), _SHRINK * size, _LENGTHEN * size)
        size = smaller(jnp.where(curvature > 0, ideal, size), _LONGEST)
        return self.replace(sizes=jnp.sign(self.sizes) * larger(size, least_offset(point)))

    def switched(self, has_failed: Array) -> "Differences":
        """After a failure, with offsets of the other kind and on the other side."""
        return self.replace(sizes=jnp.where(has_failed, -self.sizes, self.sizes), is_fine=self.is_fine ^ has_failed)

    @property
    def are_resizing(self) -> Array:
        """Whether some next offset is over 20 times as long or as short as the last."""
        return jnp.any((jnp.abs(jnp.log(jnp.abs(self.sizes / self.offsets))) > 3) & (self.offsets != 0))

    def in_region(self, offsets: Array, rises: Array, rounding: Array, is_second: Array) -> "Differences":
        """After differences that the constraints may have turned off their axes, and that so show no curvature."""
        factor = jnp.where(max_norm(rises) <= _LENGTHEN * rounding, _LENGTHEN, jnp.where(is_second, 0.3, 1))
        return self.replace(sizes=self.sizes * factor, offsets=jnp.where(jnp.isnan(offsets), 0, offsets))

    def in_box(
        self, quotients: Array, offsets: Array, rises: Array, rounding: Array, is_second: Array, last_gradient: Array
    ) -> tuple[Array, "Differences"]:
        """The gradient from difference ``quotients`` along the axes, which may be the second set at one point."""
        is_usable, was_usable = ~jnp.isnan(offsets), jnp.abs(self.offsets) > 0
        offsets, factor = jnp.where(is_usable, offsets, 0), jnp.where(is_second & ~is_usable & ~was_usable, _SHRINK, 1)
        last_quotients = last_gradient + self.curvature * self.offsets / 2
        measured = 2 * (quotients - last_quotients) / (offsets - self.offsets)
        # Curvature needs long offsets. ``is_fine`` has been switched already, so it is true when these are long.
        is_measured = is_second & self.is_fine & is_usable & was_usable & jnp.isfinite(measured)
        is_faint = jnp.abs(measured) * offsets**2 <= rounding
        curvature = jnp.where(is_measured, jnp.where(is_faint, 0, measured), self.curvature)
        factor = jnp.where((is_measured & is_faint) | (is_usable & (rises == 0) & (curvature == 0)), _LENGTHEN, factor)
        gradient = jnp.where(is_usable, quotients - curvature * offsets / 2, jnp.where(is_second, last_gradient, 0))
        return gradient, self.replace(sizes=self.sizes * factor, offsets=offsets, curvature=curvature)


def least_offset(point: Array) -> Array:
    """The shortest offset that the rounding of x, in units of its scale, leaves intact."""
    size = jnp.abs(point)
    return larger(larger(4 * epsilon() * size, epsilon() ** 0.5 * smaller(size, 1) / 30), epsilon() ** 2.5)
