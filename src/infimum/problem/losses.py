"""SciPy's robust losses, for NumPy or ``jax.numpy`` as ``xp``."""

from collections.abc import Callable
from typing import Any

import numpy as np

from infimum.problem.masks import called

Loss = str | Callable[[Any], Any]
_ROUNDINGS = 16


def _soft_l1(xp: Any, z: Any) -> tuple[Any, Any, Any]:
    root = xp.sqrt(1 + z)
    return z / (root + 1) * 2, 1 / root, -0.5 / root / (1 + z)


def _huber(xp: Any, z: Any) -> tuple[Any, Any, Any]:
    root = xp.sqrt(xp.where(z <= 1, 1, z))
    return xp.where(z <= 1, z, 2 * root - 1), 1 / root, xp.where(z <= 1, 0, -0.5 / root**3)


def _cauchy(xp: Any, z: Any) -> tuple[Any, Any, Any]:
    return xp.log1p(z), 1 / (1 + z), -((1 / (1 + z)) ** 2)


def _arctan(xp: Any, z: Any) -> tuple[Any, Any, Any]:
    slope = 1 / (1 + z * z)
    return xp.arctan(z), slope, -2 * z * slope**2


# Each gives rho(z) and its first two derivatives, as a function passed to SciPy does.
ROBUST = {"soft_l1": _soft_l1, "huber": _huber, "cauchy": _cauchy, "arctan": _arctan}


def _terms(xp: Any, loss: Loss, z: Any) -> Any:
    if isinstance(loss, str):
        return ROBUST[loss](xp, z)
    terms = xp.asarray(called("loss", loss, z.reshape(-1)))
    if terms.shape != (3, z.size):
        raise ValueError(f"loss must return rho(z) and its two derivatives, of shape (3, {z.size}), not {terms.shape}.")
    return terms.reshape(3, *z.shape)


def _standardised(xp: Any, residuals: Any, scale: Any) -> Any:
    """In units of ``scale``, and short of where a square would overflow."""
    most = float(np.finfo(residuals.dtype).max) ** 0.5 / 2
    return xp.clip(residuals / scale, -most, most)


def rescaled(xp: Any, residuals: Any, loss: Loss, scale: Any) -> Any:
    """Residuals of the same signs whose squares are the losses. They are smooth, so Gauss-Newton steps still work."""
    u, least = _standardised(xp, residuals, scale), float(np.finfo(residuals.dtype).eps)
    is_small = u * u < least  # There the loss is a parabola, and its root has no slope that JAX could find.
    size = xp.sqrt(_terms(xp, loss, xp.where(is_small, least, u * u))[0])
    return xp.where(xp.isfinite(residuals), scale * size * xp.where(is_small, u / least**0.5, xp.sign(u)), residuals)


def influence(xp: Any, residuals: Any, loss: Loss, scale: Any) -> tuple[Any, Any]:
    """Half of each loss's first and second derivative by its residual: Huber's psi and psi'."""
    z = _standardised(xp, residuals, scale) ** 2
    _, slope, bend = _terms(xp, loss, z)
    curvature = slope + 2 * bend * z
    # Where a loss is straight, as Huber's is, the two terms cancel but for rounding.
    is_straight = xp.abs(curvature) <= _ROUNDINGS * np.finfo(residuals.dtype).eps * xp.abs(slope)
    return slope * residuals, xp.where(is_straight, 0, curvature)
