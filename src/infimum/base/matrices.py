"""The check of a user's positive definite matrix."""

from typing import Any

import numpy as np

from infimum.base import checks
from infimum.base.arrays import stored


def checked_matrix(name: str, matrix: Any, size: int | None = None) -> Any:
    """A symmetric, positive definite matrix."""
    matrix = stored(matrix)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or size not in (None, len(matrix)):
        raise ValueError(f"{name} must be a square matrix with a row for each variable, not shape {matrix.shape}.")
    if not checks.is_traced(matrix):
        diagonal = np.diag(matrix)
        is_sound = np.all(np.isfinite(matrix)) and np.all(diagonal > 0)
        scaled = matrix / np.sqrt(np.outer(diagonal, diagonal)) if is_sound else None
        if scaled is None or not np.allclose(scaled, scaled.T, atol=1e-4) or np.linalg.eigvalsh(scaled)[0] <= 0:
            raise ValueError(f"{name} must be finite, symmetric and positive definite; check its eigenvalues.")
    return matrix
