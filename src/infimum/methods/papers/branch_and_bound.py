"""Branch and probability bound (Zhigljavsky and Zilinskas 2008, section 2.6.1)."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from infimum.base import checks
from infimum.base.arrays import as_divisor, epsilon, indexed, integer, put, real, smaller, with_sorted
from infimum.base.draws import Draws
from infimum.base.pytree import Node, static
from infimum.engine.loops import when
from infimum.inference.intervals import p_value
from infimum.methods.papers.around_records import AroundRecords
from infimum.problem.problem import Problem
from infimum.search.method import Method
from infimum.search.run import Run, Trial, counting
from infimum.search.status import Status


class _Memory(Node):
    """The first ``count`` rows are the regions still in play."""

    lower: Array
    upper: Array
    smallest: Array
    count: Array
    drawn: Array
    is_flat: Array


class BranchAndProbabilityBound(Method):
    """Sample a region uniformly, and give up the parts that are unlikely to beat the record (section 2.6.1).

    A part is given up when the test (2.88) rejects that its minimum is at most the record. A false
    rejection can lose the global minimum, as on a basin too narrow for the sample; the book advises
    at most 10 dimensions. It needs a ``Box``, or a ``Surface`` over one. ``nit`` counts rounds.

    ``branching="records"`` is the book's way. It cuts a box around the record, then around the best
    point outside that, and so on until the rest is rejected, and it reuses the points that remain.
    ``"halves"`` departs from the book three times: it bisects each region, it draws new points
    in each half, and when its table is full it drops the worst regions though no test rejected them.

    Args:
        regions: The most regions in play.
        points: The draws in each region a round, by default 20 dim; with "records", in all, by default 100 dim.
        significance: The level of each test.
        tail_index: By default dim, as at a region's corner.
        k: The number of least values tested.
        branching: "halves" or "records".

    >>> result = im.minimize(im.problems.branin(), im.BranchAndProbabilityBound(), key=0, max_evals=20_000)
    >>> round(float(result.fun), 2)
    0.4
    """

    regions: int = static(default=32)
    points: int | None = None
    significance: float = 0.01
    tail_index: float | None = None
    k: int = static(default=5)
    branching: str = "halves"
    newer: ClassVar = {"branching": "halves"}
    needs_uniform_law = True

    def __post_init__(self) -> None:
        self._set(regions=checks.size("regions", self.regions, 2), k=checks.size("k", self.k, 2))
        self._set(points=None if self.points is None else checks.count("points", self.points, self.k))
        checks.one_of("branching", self.branching, "halves", "records")
        checks.fraction("significance", self.significance)
        checks.positive("tail_index", self.tail_index)

    def prepare(self, problem: Problem) -> Method:
        domain = problem.domain
        if domain.cell is None:
            raise ValueError(
                f"BranchAndProbabilityBound halves boxes, so it cannot search this {type(domain).__name__}. "
                "Use PureAdaptiveSearch or the default method."
            )
        tail_index = real(domain.dim if self.tail_index is None else self.tail_index)
        if self.branching == "records":
            sample = checks.size("points", max(100 * domain.dim, 2 * self.k) if self.points is None else self.points)
            return AroundRecords(
                regions=self.regions, points=sample, k=self.k, significance=self.significance, tail_index=tail_index
            )
        points = max(20 * domain.dim, 2 * self.k) if self.points is None else self.points
        return self.replace(points=points, tail_index=tail_index)

    def start(self, problem: Problem, trial: Trial) -> _Memory:
        lower, upper = (jnp.tile(side, (self.regions, 1)) for side in problem.domain.cell or ())
        return _Memory(
            lower=lower,
            upper=upper,
            smallest=real(jnp.full((self.regions, self.k), jnp.inf)),
            count=integer(1),
            drawn=integer(0),
            is_flat=jnp.asarray(False),
        )

    def propose(self, problem: Problem, run: Run, random: Draws) -> tuple[_Memory, Array]:
        memory, region = run.memory, run.memory.drawn % run.memory.count
        lower, upper = memory.lower[region], memory.upper[region]
        return memory, lower + (upper - lower) * random.uniform(problem.domain.dim)

    def update(self, problem: Problem, run: Run, trial: Trial) -> Run:
        memory, region = run.memory, run.memory.drawn % run.memory.count
        old = memory.smallest[region]
        new = with_sorted(old, trial.value)
        memory = memory.replace(smallest=put(memory.smallest, region, new), drawn=memory.drawn + 1)
        ends_round = memory.drawn >= memory.count * integer(self.points)
        memory = when(ends_round, lambda memory: self._branched(problem, memory, smaller(trial.value, run.fun)), memory)
        run = counting(run, memory, ends_round)
        return run.ending(
            memory.is_flat, jnp.where(run.nit > 1 + self.regions.bit_length(), Status.CONVERGED, Status.STALLED)
        )

    def _branched(self, problem: Problem, memory: _Memory, record: Array) -> _Memory:
        rows, lowest = jnp.arange(self.regions), memory.smallest[:, 0]
        is_live, extent = rows < memory.count, problem.domain.extent(problem.domain.anchor)
        # The record may come from an earlier round, so the best region of this one is always kept.
        is_rejected = p_value(memory.smallest, record, real(self.tail_index)) < self.significance
        is_kept = is_live & (~is_rejected | (lowest == jnp.min(lowest)))
        # When the table is full the worst regions go too, which leaves room to halve the best.
        order = jnp.lexsort((lowest, ~is_kept))
        kept = jnp.minimum(jnp.sum(integer(is_kept)), self.regions - max(self.regions // 8, 1))
        halved = jnp.minimum(kept, self.regions - kept)
        source = order[jnp.where(rows < kept, rows, rows - kept)]
        lower, upper, smallest = indexed((memory.lower, memory.upper, memory.smallest), source)
        widths = (upper - lower) / as_divisor(extent)
        is_cut, middle = jnp.arange(len(extent)) == jnp.argmax(widths, axis=1)[:, None], lower / 2 + upper / 2
        is_tiny = jnp.all(upper[0] - lower[0] <= 2 * epsilon() * (jnp.abs(middle[0]) + epsilon() * extent))
        is_level = (
            (smallest[0, -1] <= record) & (memory.count > self.regions // 2) & (smallest[0, 0] == smallest[0, -1])
        )
        return _Memory(
            lower=jnp.where(is_cut & (rows >= kept)[:, None], middle, lower),
            upper=jnp.where(is_cut & (rows < halved)[:, None], middle, upper),
            smallest=jnp.where(((rows >= halved) & (rows < kept))[:, None], smallest, jnp.inf),
            count=integer(kept + halved),
            drawn=integer(0),
            is_flat=is_tiny | is_level,
        )
