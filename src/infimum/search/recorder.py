"""What a study asks of a statistic that is kept as a run goes."""

import abc
from typing import Any

from infimum.base.pytree import Node
from infimum.search.state import Info


class Recorder(Node, abc.ABC):
    """Folds the steps of one run into a value of fixed size."""

    @abc.abstractmethod
    def start(self) -> Any:
        """The value before any step."""

    @abc.abstractmethod
    def update(self, value: Any, info: Info) -> Any:
        """The value after one more step."""

    def grid(self) -> dict[str, Any]:
        """What the value's columns stand for, which is saved with it."""
        return {}
