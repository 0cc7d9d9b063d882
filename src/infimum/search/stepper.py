"""All that a search asks of a method. docs/adding-a-method.md and docs/protocol.md explain it."""

import abc
import dataclasses
from typing import Any, ClassVar, cast

import jax.numpy as jnp
from jax import Array

from infimum.base.arrays import real
from infimum.base.draws import Draws
from infimum.base.per_run import Deferrable
from infimum.base.pytree import Node, static
from infimum.engine.library import is_own
from infimum.problem.problem import Problem
from infimum.search.run import Run, Trial
from infimum.search.traits import Traits


class _Undeclared:
    """Reads a trait that a method has not set."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __get__(self, method: "Stepper | None", cls: type) -> Any:
        return getattr(Traits() if method is None else method._usual_traits(), self._name)


class Stepper(Node, Deferrable, abc.ABC):
    """The protocol. ``Method`` adds ``bind``, which needs the search in turn."""

    # The number of points in a step, along a first axis; None for a single point. Annotated, it would become the first
    # positional argument of every method that declares it, in whatever place.
    block = cast(Any, None)
    _declared: ClassVar[tuple[str, ...]] = ()
    # Whether the class is a user's, and derives from none of the library's methods.
    _is_users: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        for field in dataclasses.fields(cls):  # Without an annotation, a new default would lose to the parent's.
            if field.name in vars(cls).keys() - cls.__annotations__.keys() and not isinstance(
                vars(cls)[field.name], property
            ):
                cls.__annotations__[field.name] = field.type
                options: Any = {"metadata": field.metadata, "kw_only": field.kw_only}
                setattr(cls, field.name, dataclasses.field(default=vars(cls)[field.name], **options))
        if "block" in cls.__annotations__ and isinstance(vars(cls).get("block"), int | None):
            cls.block = static(default=vars(cls).get("block"))  # It sets shapes, so it could never be traced.
        cls._declared = tuple(n for n in Traits._fields if n in {*cls._declared, *vars(cls), *cls.__annotations__})
        cls._is_users = not any("propose" in vars(kind) for kind in cls.__mro__ if is_own(kind) and kind is not Stepper)
        super().__init_subclass__()

    @property
    def traits(self) -> Traits:
        """What the method needs and promises."""
        usual = self._usual_traits()
        own = usual._replace(**{name: bool(getattr(self, name)) for name in self._declared})
        if "needs_slopes" not in self._declared and own.uses_gradient and not usual.uses_gradient:
            return own._replace(needs_slopes=True)
        return own

    def _usual_traits(self) -> Traits:
        return Traits()

    def prepare(self, problem: Problem) -> "Stepper":
        """Refuse a problem the method cannot solve, or return the method with defaults filled in."""
        return self

    def in_blocks(self, problem: Problem, batch: int) -> "Stepper | None":
        """The prepared method in a form made for ``batch`` points a step, or None if it has none."""
        return self if self.block == batch else None

    def draw_start(self, problem: Problem, random: Draws) -> Array:
        """A random start: the first, unless the user gives one, and each of the others in a first block."""
        domain = problem.domain
        return domain.draw(random) if self.traits.needs_uniform_law else domain.draw_start(random, problem._centre)

    def start(self, problem: Problem, trial: Trial) -> Any:
        """The method's memory once its start has been evaluated."""
        return ()

    def start_block(self, problem: Problem, trials: Trial) -> Any:
        """The memory from a first block: the start, and random points. To define it is to ask for such a block."""
        return self.start(problem, trials.least())

    @abc.abstractmethod
    def propose(self, problem: Problem, run: Run, random: Draws) -> tuple[Any, Array]:
        """The new memory, and the point to evaluate next."""

    def update(self, problem: Problem, run: Run, trial: Trial) -> Run:
        """Learn from the trial. ``run.best`` and ``run.fun`` do not include it yet."""
        return run.replace(nit=run.nit + 1)

    def iterate(self, run: Run) -> Array:
        """The point where the method stands, which need never be evaluated. A ``judge`` scores it."""
        return run.best

    def has_enough(self, run: Run, trials: Trial) -> Array:
        """Whether the rest of a block is not worth its cost, when its points are evaluated in turn."""
        return jnp.asarray(False)

    def remaining_gain(self, run: Run) -> Array:
        """The decrease that a local search still expects; inf if it cannot say."""
        return real(jnp.inf)

    # The rest is for the library's wrappers to redefine.

    @property
    def _runs_users(self) -> bool:
        """Whether a user's method makes any of the proposals."""
        return self._is_users

    @property
    def _has_answer(self) -> bool:
        """Whether under noise its ``best`` is an answer of its own, and not the luckiest reading."""
        return self.traits.recommends or self._runs_users

    @property
    def _starts_alone(self) -> bool:
        """Whether it asks for no first block."""
        return type(self).start_block is Stepper.start_block

    @property
    def _first_size(self) -> int:
        """The points of the first step."""
        return 1 if self._starts_alone else self.block or 1

    @property
    def _has_first_block(self) -> bool:
        """Whether it, or a method inside it, begins with random points beside the start."""
        return self._first_size > 1

    def _next_block_length(self, run: Run) -> Any:
        """The points of the next step, which are the first rows of its block."""
        return self.block or 1

    def _is_mid_step(self, run: Run) -> Any:
        """Whether a method inside has been told only part of its step, which is being evaluated in turn."""
        return False

    def _noise_index(self, problem: Problem, run: Run) -> tuple[Any, Any]:
        """Under common noise, two numbers for the points just proposed, or for each. Equal pairs share a key."""
        return problem._clock, 0


for _name in Traits._fields:
    setattr(Stepper, _name, _Undeclared(_name))
