"""A folder that a study writes to as it goes, and resumes from."""

import contextlib
import json
import os
import shutil
import sys
import time
import uuid
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from infimum.base.checks import warn
from infimum.engine.plan import Batch, Plan
from infimum.engine.tiles import NO_RUN
from infimum.storage import archive, identity
from infimum.storage.columns import Columns, RunSet, flatten_results, to_ranges

_POLL_SECONDS = 0.05


class Checkpoint:
    """The sink of a checkpointed study. Each process of a distributed one has its own."""

    keeps_unfinished = True

    def __init__(self, folder: str | os.PathLike[str], manifest: dict[str, Any], plan: Plan, runs: int) -> None:
        self._folder, self.manifest, self._plan, self._runs = archive.checked_folder(folder), manifest, plan, runs
        self._versions = manifest["versions"]
        self._pieces: dict[Path, archive.Piece] = {}
        self._paths: dict[Batch, Path] = {}

    @contextlib.contextmanager
    def opened(self, process: int) -> Iterator[None]:
        """Check that the folder is this study's, or make it so, and hold its lock."""
        folder, path = self._folder, self._folder / archive.MANIFEST
        existed = path.exists()
        if existed:
            self._adopt()
        elif (
            folder.exists()
            and any(not file.name.startswith((".", "lock-", archive.MANIFEST)) for file in folder.iterdir())
            and not path.exists()
        ):
            raise ValueError(f"{folder} holds other files and no {archive.MANIFEST}. Choose a new or empty folder.")
        else:
            self._require_space(self._runs)
        folder.mkdir(parents=True, exist_ok=True)
        with _locked(folder / f"lock-{process}"):
            if not existed and process == 0 and not path.exists():
                self.manifest["fingerprint"] = identity.fingerprint(self._plan)
                with archive.atomic(path) as file:
                    file.write(json.dumps(self.manifest, indent=1).encode())
            elif not existed:
                self._await_manifest()
                self._adopt()
            if jax.process_count() == 1:
                for leftover in folder.glob(".*.npz.*.tmp"):
                    _discard(leftover)
            archive.remove_leftovers(path)
            self._scan(warn=True)
            self._require_space(self._runs - len(self.finished()))
            yield

    def _await_manifest(self) -> None:
        deadline = time.monotonic() + 300
        while not (self._folder / archive.MANIFEST).exists():
            if time.monotonic() > deadline:
                raise TimeoutError(f"Process 0 wrote nothing to {self._folder}. All processes must share the folder.")
            time.sleep(_POLL_SECONDS)

    def _adopt(self) -> None:
        saved = archive.read_manifest(self._folder)
        difference = identity.difference(saved, self.manifest, self._plan)
        if difference:
            raise ValueError(
                f"{self._folder} holds another study: {difference}. Repeat the first call, or use a new folder."
            )
        if saved["versions"] != self._versions:
            warn(
                f"{self._folder} was begun with other library versions or hardware. Its finished runs are kept; "
                "the rest follow the same law, but not the same draws as they would have there."
            )
        self.manifest = saved

    def _require_space(self, runs: int) -> None:
        nearest = next(path for path in (self._folder, *self._folder.absolute().parents) if path.exists())
        needed, free = runs * archive.row_bytes(self.manifest), shutil.disk_usage(nearest).free
        if needed > free:
            raise ValueError(
                f"{runs:,} more runs need {needed / 2**30:.3g} GiB, but the disk of {self._folder} has "
                f"{free / 2**30:.3g} GiB free. Free space, record less, or ask for fewer runs."
            )

    def _set_aside(self, path: Path, error: Exception) -> None:
        warn(f"{error} Its runs will be computed again.")
        with contextlib.suppress(FileNotFoundError, PermissionError):
            path.rename(path.with_suffix(".damaged"))

    def _scan(self, warn: bool = False) -> None:
        for path in sorted(self._folder.glob("runs-*.npz")):
            try:
                if path not in self._pieces:
                    self._pieces[path] = archive.read_piece(path, self.manifest)
            except FileNotFoundError:  # Another process has just replaced it.
                continue
            except archive.DamagedFileError as error:
                if warn:
                    self._set_aside(path, error)

    def finished(self) -> RunSet:
        """The runs that need no more work."""
        return RunSet([piece.ranges for piece in list(self._pieces.values())], self._runs)

    def unfinished(self) -> list[Batch]:
        """The saved lanes that this build can go on from. Any others start again."""
        plan, batches = self._plan, []
        claimed = [piece.ranges for piece in self._pieces.values()]
        for path in sorted(self._folder.glob("state-*.npz")):
            try:
                header, arrays = archive.read_archive(path)
            except FileNotFoundError:
                continue
            except archive.DamagedFileError as error:
                self._set_aside(path, error)
                continue
            queue = arrays["queue"]
            queue = np.where(RunSet(claimed, 2**62).holds(queue), NO_RUN, queue)
            if header != self._state_header() or np.all(queue == NO_RUN):
                _discard(path)
            elif queue.max() < self._runs:
                lanes = jax.tree.unflatten(
                    jax.tree.structure(plan.lane), [arrays[n] for n in flatten_results(plan.lane)]
                )
                batches.append(Batch(queue, lanes, path.stem.removeprefix("state-")))
                claimed.append(to_ranges(np.sort(queue[queue != NO_RUN])))
        return batches

    def _state_header(self) -> dict[str, Any]:
        return {"id": self.manifest["id"], "versions": self._versions, "width": self._plan.width}

    def store(self, batch: Batch, indices: Any, columns: Columns, unfinished: Batch | None) -> None:
        """Save the finished runs first, so that a crash between the two files loses none."""
        batch.name = batch.name or uuid.uuid4().hex[:12]
        earlier = self._paths.get(batch)
        if len(indices) and (earlier is None or np.diff(self._pieces[earlier].ranges).sum() < len(indices)):
            path, ranges = self._folder / f"runs-{indices[0]:010d}-{uuid.uuid4().hex[:8]}.npz", to_ranges(indices)
            listed = {n: columns[n].astype(c["dtype"], copy=False) for n, c in self.manifest["columns"].items()}
            archive.write_archive(path, self.manifest, {"runs": ranges, **listed}.items())
            self._paths[batch], self._pieces[path] = path, archive.Piece(path, ranges)
            if earlier is not None:
                del self._pieces[earlier]
                _discard(earlier)
        state = self._folder / f"state-{batch.name}.npz"
        if unfinished is not None:
            arrays = {"queue": unfinished.queue, **flatten_results(unfinished.lanes)}
            archive.write_archive(state, self._state_header(), arrays.items())
        else:
            _discard(state)
        if len(indices) == np.count_nonzero(batch.queue != NO_RUN):
            self._paths.pop(batch, None)

    def collect(self, deadline: float) -> tuple[RunSet, Mapping[str, Any]]:
        """Every run, once the other processes have saved theirs; or at the deadline, those that are saved."""
        while jax.process_count() > 1:
            self._scan()
            self._pieces = {path: piece for path, piece in self._pieces.items() if path.exists()}
            if len(self.finished()) == self._runs or time.monotonic() > deadline:
                break
            time.sleep(_POLL_SECONDS)
        if len(self.finished()) < self._runs:
            (self._folder / archive.PARTIAL).touch()
        elif len(self.finished()) == len(RunSet([piece.ranges for piece in self._pieces.values()], 2**62)):
            (self._folder / archive.PARTIAL).unlink(missing_ok=True)
        return archive.open_pieces(self.manifest, list(self._pieces.values()), self._runs)


def _discard(path: Path) -> None:
    """Windows cannot delete a file that a reader has open. It may stay, since others hold all that it does."""
    with contextlib.suppress(FileNotFoundError, PermissionError):
        path.unlink()


@contextlib.contextmanager
def _locked(path: Path) -> Iterator[None]:
    """Hold a lock that the system releases however the process ends."""
    with open(path, "ab") as file:
        try:
            if sys.platform == "win32":
                import msvcrt

                msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
            archive.lock(file)
        except (BlockingIOError, PermissionError):
            raise RuntimeError(
                f"Another study is writing to {path.parent}. Wait for it, or read its finished runs with load_study."
            ) from None
        except OSError as error:
            raise OSError(
                error.errno,
                f"The file system of {path.parent} has no file locks ({error.strerror}), which keep two studies "
                "from writing to one folder. Use a local disk, or mount it with locks, as with Lustre's flock option.",
            ) from error
        yield
