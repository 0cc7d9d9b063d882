"""What a study adds to the job of a tile: recorders and keys that vary by run, and a block method's hitting time."""

from typing import Any

import jax
from jax import Array

from infimum.base.arrays import integer
from infimum.base.per_run import as_numbers, is_key, typed_like
from infimum.base.pytree import static
from infimum.batching.tile import Job, Lane
from infimum.storage.columns import HITTING_TIME
from infimum.studies.recording import HittingTimes


class StudyJob(Job):
    """Its ``places`` go on from the leaves of the search and the start to those of the recorders."""

    # Whether to keep the evaluation, inside its block, that reached the target.
    times_blocks: bool = static(default=False)

    def own(self) -> list[Any]:
        leaves = jax.tree.leaves((self.search, self.start, self.recorders))
        return [as_numbers(leaves[place]) for place in self.places]

    def with_own(self, own: list[Array]) -> "StudyJob":
        leaves, structure = jax.tree.flatten((self.search, self.start, self.recorders))
        for place, numbers in zip(self.places, own, strict=True):
            # A whole tile's rows, which have the lanes last, serve only to tell which runs go on. That needs no key.
            if not is_key(leaves[place]) or numbers.shape == as_numbers(leaves[place]).shape:
                leaves[place] = typed_like(leaves[place], numbers)
        search, start, recorders = jax.tree.unflatten(structure, leaves)
        return self.replace(search=search, start=start, recorders=recorders)

    def new_lane(self, index: Array, is_valid: Any = True) -> Lane:
        lane = super().new_lane(index, is_valid)
        return lane.replace(run=lane.run.replace(hitting_time=integer(0))) if self.times_blocks else lane

    def result(self, lane: Lane) -> dict[str, Any]:
        timed = {HITTING_TIME: lane.run.hitting_time} if self.times_blocks else {}
        return super().result(lane) | timed | {"targets": self._varying_targets()}

    def _varying_targets(self) -> dict[str, Array]:
        first, varying = len(jax.tree.leaves((self.search, self.start))), {}
        for place, (path, _) in enumerate(jax.tree.leaves_with_path(self.recorders), first):
            name = path[0].key
            if place in self.places and isinstance(recorder := self.recorders[name], HittingTimes):
                varying[name] = recorder.targets
        return varying
