"""A problem whose answer is known."""

from collections.abc import Callable
from typing import Any

import numpy as np

from infimum.problem.problem import Problem


class KnownProblem(Problem):
    """A ``Problem`` with its ``minimum``, its ``minimizers`` (one a row) and its ``tail_index``.

    Some also have a ``level_sampler`` for ``PureAdaptiveSearch``, or the ``hessian`` that
    ``ImprovingHitAndRun`` should use. Methods never see any of these.
    """

    minimum: float = 0.0
    minimizers: Any = None
    tail_index: float = 1.0
    level_sampler: Callable[..., Any] | None = None
    hessian: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(minimizers=np.atleast_2d(np.asarray(self.minimizers, np.float64)))
