"""What a study adds to the job of a tile: a block method's hitting time, and the targets that vary by run."""

from typing import Any

import jax
from jax import Array

from infimum.base.arrays import integer
from infimum.base.pytree import static
from infimum.batching.tile import Job, Lane
from infimum.storage.columns import HITTING_TIME
from infimum.studies.recording import HittingTimes


class StudyJob(Job):
    # Whether to keep the evaluation, inside its block, that reached the target.
    times_blocks: bool = static(default=False)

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
