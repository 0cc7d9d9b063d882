"""Statistics of a run that are kept as it goes, in memory that does not grow with its length."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from infimum.base import checks
from infimum.base.arrays import integer, put, real, stored, with_sorted
from infimum.base.per_run import Deferrable, varies
from infimum.base.pytree import Node, static
from infimum.search.recorder import Recorder
from infimum.search.state import Info


class Smallest(Recorder):
    """The ``k`` least values in order, padded with inf."""

    k: int = static()

    def start(self) -> Array:
        return real(jnp.full(self.k, jnp.inf))

    def update(self, value: Array, info: Info) -> Array:
        return with_sorted(value, info.value)


def _vector(name: str, values: Any) -> Any:
    if varies(values):
        raise TypeError(f"{name} cannot be a PerRun: all runs share them. List every count that some run needs.")
    values = stored(list(values) if isinstance(values, range) else values)
    if values.ndim > 1 or not values.size:
        raise ValueError(f"{name} must be a list of numbers, not shape {values.shape}.")
    return values.reshape(-1)


class BestAt(Recorder):
    """Records the best value after each of several evaluation counts; an ended run keeps its last.

    With a ``judge`` it is the score after the last step that had ended by then. Under noise it needs one.

    >>> record = {"best": im.BestAt([1, 10, 100])}
    >>> done = im.study(im.problems.sphere(2), im.SolisWets(), key=0, runs=8, max_evals=100, record=record)
    >>> done.recorded["best"].shape
    (8, 3)
    """

    evals: Any

    def __post_init__(self) -> None:
        evals = _vector("evals", self.evals)
        checks.require("evals", evals, lambda v: (v >= 1) & (v <= checks.MAX_COUNT), "counts of at least 1")
        self._set(evals=evals.astype(np.int32))

    def start(self) -> Array:
        return real(jnp.full(self.evals.shape, jnp.inf))

    def update(self, value: Array, info: Info) -> Array:
        return jnp.where(info.nfev <= self.evals, info.fun, value)

    def grid(self) -> dict[str, Any]:
        return {"evals": np.asarray(self.evals).tolist()}


class HittingTimes(Recorder, Deferrable):
    """Records the evaluation at which the best value first reached each target; 0 if it never did.

    Within a block it is the very point that did. ``targets`` may be a ``PerRun``, with a number or a row for each run.
    ``Study.hitting_times`` reads these with the misses marked as censored.

    >>> record = {"hits": im.HittingTimes([1e-1, 1e-3])}
    >>> done = im.study(im.problems.sphere(2), im.SolisWets(), key=0, runs=8, max_evals=500, record=record)
    >>> bool((done.recorded["hits"] > 0).all())
    True
    """

    targets: Any

    def __post_init__(self) -> None:
        given = self.targets
        self._set(targets=_vector("targets", given))
        # The rows of a PerRun are checked by their identity, which a reshape loses.
        checks.require("targets", given if checks.is_traced(given) else self.targets, lambda v: ~np.isnan(v), "numbers")

    def start(self) -> Array:
        return jnp.zeros(self.targets.shape, jnp.int32)

    def update(self, value: Array, info: Info) -> Array:
        return jnp.where((value == 0) & (info.fun <= self.targets), info.nfev, value)

    def grid(self) -> dict[str, Any]:
        return {"targets": np.asarray(self.targets).tolist()}


class Records(Recorder):
    """Records the ``count`` of improvements, and the ``times`` and ``values`` of the first ``capacity``.

    The start is the first record (Zhigljavsky and Zilinskas, section 2.3.3). Unused places
    hold time 0 and value inf.

    >>> record = {"records": im.Records(4)}
    >>> done = im.study(im.problems.sphere(2), im.PureRandomSearch(), key=0, runs=3, max_evals=9, record=record)
    >>> done.recorded["records"]["times"][:, 0].tolist()
    [1, 1, 1]
    """

    capacity: int = static(default=32)

    def __post_init__(self) -> None:
        self._set(capacity=checks.size("capacity", self.capacity))

    def start(self) -> dict[str, Array]:
        times, values = jnp.zeros(self.capacity, jnp.int32), real(jnp.full(self.capacity, jnp.inf))
        return {"count": integer(0), "times": times, "values": values}

    def update(self, value: dict[str, Array], info: Info) -> dict[str, Array]:
        place = jnp.where(info.improved, value["count"], -1)
        return {
            "count": value["count"] + integer(info.improved),
            "times": put(value["times"], place, info.nfev),
            "values": put(value["values"], place, info.fun),
        }


class Statistic(Recorder, Deferrable):
    """Records a statistic of your own: ``value = fold(value, info)`` at each step, from ``initial``.

    ``info`` has the trial's ``x`` and ``value``, the best ``fun``, ``nfev``, ``nit``, ``improved`` and
    the method's ``memory`` after the step, such as its step size. A block's points are folded in one by one.
    The value is an array or a pytree, and keeps its shape and dtype.

    Args:
        per_step: Call ``fold`` once for each of the method's steps, the start included. For a block, ``x`` and
            ``value`` then have a first axis, and a point that was not evaluated has the value inf.

    >>> record = {"total": im.Statistic(0.0, lambda total, info: total + info.value)}
    >>> done = im.study(im.problems.sphere(3), im.PureRandomSearch(), key=0, runs=99, max_evals=999, record=record)
    >>> round(float(done.recorded["total"].mean() / 999), 1)
    1.0
    """

    initial: Any
    fold: Callable[[Any, Info], Any]
    per_step: bool = static(default=False, kw_only=True)  # type: ignore[misc]
    newer: ClassVar[dict[str, Any]] = {"per_step": False}

    def __post_init__(self) -> None:
        if not callable(self.fold):
            raise TypeError("Statistic takes an initial value and then a function fold(value, info).")
        self._set(per_step=bool(self.per_step))

    def start(self) -> Any:
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), self.initial)

    def update(self, value: Any, info: Info) -> Any:
        def same_type(old: Array, new: Any) -> Array:
            if isinstance(new, Node):
                raise TypeError(f"fold returned a whole record. Choose one of its arrays: {', '.join(vars(new))}.")
            new = jnp.asarray(new)
            if new.shape != old.shape or not np.can_cast(new.dtype, old.dtype, "same_kind"):
                raise TypeError(
                    f"fold turned {old.dtype}{list(old.shape)} into {new.dtype}{list(new.shape)}. "
                    "Give initial that type and shape, such as 0.0 for 0."
                )
            return new.astype(old.dtype)

        return jax.tree.map(same_type, value, self.fold(value, info))


class Performance(Recorder, Deferrable):
    """Records Devroye's running ``average`` of all readings (12) and their ``concentration`` (13).

    The concentration is the share of readings taken where the true mean ``expected(x)`` is at
    most ``level``. Without ``expected`` the reading itself is used, which is right without noise.

    >>> record = {"cost": im.Performance(0.25, expected=lambda x: x[0] ** 2)}
    >>> problem = im.problems.noisy_sphere(1)
    >>> done = im.study(problem, im.StatisticalSearch(), key=0, runs=99, max_evals=999, record=record)
    >>> bool(done.recorded["cost"]["concentration"].mean() > 0.55)  # Uniform points give 0.5.
    True
    """

    level: float
    expected: Callable[[Any], Any] | None = None

    def __post_init__(self) -> None:
        checks.require("level", self.level, lambda v: ~np.isnan(v), "a number")

    def start(self) -> dict[str, Array]:
        return {"average": real(0), "concentration": real(0)}

    def update(self, value: dict[str, Array], info: Info) -> dict[str, Array]:
        mean = info.value if self.expected is None else real(self.expected(info.x)).reshape(())
        new = {"average": info.value, "concentration": real(mean <= self.level)}
        return {name: old + (new[name] - old) / info.nfev for name, old in value.items()}
