"""Linear constraints as the user gave them."""

from typing import Any, NamedTuple

import numpy as np


class Constraints(NamedTuple):
    """A x <= b, A_eq x = b_eq and lower <= x <= upper."""

    A: Any
    b: Any
    A_eq: Any
    b_eq: Any
    lower: Any
    upper: Any

    def substituted(self, origin: Any, scale: Any) -> "Constraints":
        """The constraints on y, for x = origin + scale y."""
        return Constraints(
            *unit_rows(self.A * scale, self.b - self.A @ origin),
            *unit_rows(self.A_eq * scale, self.b_eq - self.A_eq @ origin),
            (self.lower - origin) / scale,
            (self.upper - origin) / scale,
        )

    def inequalities(self) -> tuple[Any, Any]:
        """The inequalities and finite bounds as rows and limits."""
        identity = np.eye(len(self.lower))
        limits = np.concatenate([self.b, -self.lower, self.upper])
        return np.vstack([self.A, -identity, identity])[limits < np.inf], limits[limits < np.inf]


def unit_rows(rows: Any, limits: Any) -> tuple[Any, Any]:
    """The same constraints with rows of length 1."""
    lengths = np.linalg.norm(rows, axis=1)
    lengths = np.where(lengths > 0, lengths, 1)
    return rows / lengths[:, None], limits / lengths
