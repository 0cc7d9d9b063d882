"""The saved form of a study: JSON and NumPy arrays in zip archives. See docs/studies.md."""

import contextlib
import dataclasses
import glob
import json
import math
import os
import sys
import time
import uuid
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np

from infimum.base.checks import warn
from infimum.storage.columns import RunSet, from_ranges, to_ranges
from infimum.storage.schema import fits, manifest_fault

FORMAT, VERSION = "infimum-study", 1
MANIFEST, SAVED, PARTIAL = "study.json", "study.npz", "partial"
# A larger study stays in its folder, and each field is read when it is first used.
EAGER_BYTES = 2**26
# No zip member unpacks to more than this many times its size.
_MOST_PACKING = 1100
# A zip file ends with a record of this many bytes, which counts its members up to 65,535.
_END_BYTES = 22
# A writer locks its new file within this many seconds.
_LOCKING_SECONDS = 60


class DamagedFileError(ValueError):
    """A file cannot be read back as it was written."""


@contextlib.contextmanager
def atomic(path: Path) -> Iterator[IO[bytes]]:
    """A file that replaces ``path`` once it is whole and on disk, and otherwise vanishes."""
    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        with open(temporary, "wb") as file:
            with contextlib.suppress(OSError):
                lock(file)
            yield file
            file.flush()
            os.fsync(file.fileno())
            if sys.platform == "win32":  # It cannot rename an open file.
                file.close()
            os.replace(temporary, path)
    except OSError as error:
        raise OSError(
            error.errno,
            f"Could not write {path}: {error.strerror}. What was saved before is intact. "
            "Free space or mend the path, then repeat the call.",
        ) from error
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def lock(file: IO[bytes]) -> None:
    """Show that a file is being written. On Windows its being open does."""
    if sys.platform != "win32":
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


def checked_folder(checkpoint: str | os.PathLike[str]) -> Path:
    """The path, unless a file is there."""
    folder = Path(checkpoint)
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"checkpoint must be a folder, but {folder} is a file. Choose another path.")
    return folder


def remove_leftovers(path: Path) -> None:
    """Delete the temporary files of earlier saves to ``path`` whose process was killed."""
    for leftover in path.parent.glob(f".{glob.escape(path.name)}.{'[0-9a-f]' * 8}.tmp"):
        with contextlib.suppress(OSError):
            found = leftover.stat()
            if found.st_size or time.time() - found.st_mtime > _LOCKING_SECONDS:
                with open(leftover, "r+b") as file:
                    lock(file)
                leftover.unlink()


def write_archive(path: Path, header: dict[str, Any], arrays: Iterable[tuple[str, Any]]) -> None:
    """Write a JSON header and named arrays, one array at a time."""
    with atomic(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(MANIFEST, json.dumps(header))
        for name, array in arrays:
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def read_archive(path: Path, names: Iterable[str] | None = None) -> tuple[dict[str, Any], dict[str, Any]]:
    """The header and arrays of an archive. Zip's checksums reveal damage."""
    with open(path, "rb") as file:
        size = os.fstat(file.fileno()).st_size
        try:
            with zipfile.ZipFile(file) as archive:
                _require_every_member(file, archive)
                header, arrays = json.loads(archive.read(MANIFEST)), {}
                stored = [name.removesuffix(".npy") for name in archive.namelist() if name != MANIFEST]
                for name in stored if names is None else names:
                    with archive.open(f"{name}.npy") as member:
                        _require_fit(member, min(archive.getinfo(f"{name}.npy").file_size, _MOST_PACKING * size))
                        arrays[name] = np.lib.format.read_array(member, allow_pickle=False)
                        member.read()  # The checksum is tested at the end of the member.
                return header, arrays
        except MemoryError:
            raise
        except Exception as error:  # Damaged bytes surface from zipfile and NumPy as a dozen types.
            raise DamagedFileError(f"{path} is damaged, or is not a saved study ({error}).") from error


def _require_every_member(file: IO[bytes], archive: zipfile.ZipFile) -> None:
    """No checksum covers the list of members, where one wrong bit can hide some."""
    file.seek(-_END_BYTES, os.SEEK_END)
    end, found = file.read(), len(set(archive.namelist()))
    if end.startswith(b"PK\x05\x06") and (count := int.from_bytes(end[10:12], "little")) not in (found, 0xFFFF):
        raise ValueError(f"{found} members of {count}")


def _require_fit(member: Any, size: int) -> None:
    """Refuse an array that claims more bytes than its file has, before any memory is taken for it."""
    version = np.lib.format.read_magic(member)
    read = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(member)
    if math.prod(shape) * dtype.itemsize > size:
        raise ValueError(f"an array of shape {shape} in {size} bytes")
    member.seek(0)


def checked(manifest: Any, path: Path) -> dict[str, Any]:
    """A manifest that this release can read."""
    if not isinstance(manifest, dict) or manifest.get("format") != FORMAT:
        raise DamagedFileError(f"{path} is damaged, or is not a study saved by infimum.")
    if type(manifest.get("version")) is int and manifest["version"] > VERSION:
        raise ValueError(
            f"{path} has format version {manifest['version']}, newer than this release reads ({VERSION}). "
            "Upgrade infimum; the files were not changed."
        )
    if fault := manifest_fault(manifest):
        raise DamagedFileError(f"{path} is damaged: its manifest has no valid {fault}.")
    return manifest


def _copies(folder: Path) -> Iterator[tuple[dict[str, Any], Path]]:
    """Every piece carries a copy of the manifest, under a checksum."""
    for path in sorted(folder.glob("runs-*.npz")):
        try:
            copy = checked(read_archive(path, ())[0], path)
        except (DamagedFileError, FileNotFoundError):
            continue
        yield copy, path


def read_manifest(folder: Path) -> dict[str, Any]:
    """The manifest of a checkpoint folder."""
    try:
        manifest = checked(json.loads((folder / MANIFEST).read_bytes()), folder)
        text = json.dumps(manifest)  # As text, since NaN equals nothing.
        if any(_copies(folder)) and all(json.dumps(copy) != text for copy, _ in _copies(folder)):
            raise DamagedFileError("It differs from every piece's copy.")
        return manifest
    except (json.JSONDecodeError, UnicodeDecodeError, DamagedFileError) as error:
        for manifest, path in _copies(folder):
            warn(f"{folder / MANIFEST} is damaged; using the copy in {path.name}.")
            return manifest
        raise DamagedFileError(
            f"{folder / MANIFEST} is damaged, and no saved run has a copy. Use a new folder."
        ) from error


@dataclasses.dataclass(frozen=True)
class Piece:
    """A sound file of finished runs."""

    path: Path
    ranges: Any


def read_piece(path: Path, manifest: dict[str, Any]) -> Piece:
    """Verify a file of finished runs from end to end."""
    header, arrays = read_archive(path)
    if not isinstance(header, dict) or header.get("id") != manifest["id"] or not fits(manifest, arrays):
        raise DamagedFileError(f"{path} is damaged, or belongs to another study.")
    return Piece(path, arrays["runs"])


def row_bytes(manifest: dict[str, Any]) -> int:
    """The size of one run's results."""
    return sum(
        math.prod(column["shape"]) * np.dtype(column["dtype"]).itemsize for column in manifest["columns"].values()
    )


def _pieces_in(folder: Path, manifest: dict[str, Any], names: list[str]) -> Iterator[dict[str, Any]]:
    """Some columns of each piece, and then of any that appeared meanwhile."""
    seen: set[Path] = set()
    while fresh := set(folder.glob("runs-*.npz")) - seen:
        seen |= fresh
        for path in sorted(fresh, reverse=True):
            with contextlib.suppress(DamagedFileError, FileNotFoundError):
                header, arrays = read_archive(path, names)
                if header["id"] == manifest["id"]:
                    yield arrays


class StoredColumns(Mapping[str, Any]):
    """Columns that are gathered from pieces on disk each time they are asked for."""

    def __init__(self, manifest: dict[str, Any], pieces: list[Piece], runs: RunSet) -> None:
        self._manifest, self._pieces, self._runs = manifest, pieces, runs

    def restricted(self, runs: RunSet) -> "StoredColumns":
        """The same columns for fewer runs."""
        first, last = runs.ranges[np.diff(runs.ranges)[:, 0] > 0, 0].min(initial=2**62), runs.ranges[-1, 1]
        near = [piece for piece in self._pieces if piece.ranges[0, 0] < last and piece.ranges[-1, 1] > first]
        return StoredColumns(self._manifest, near, runs)

    def _read(self, names: list[str]) -> Iterator[dict[str, Any]]:
        for piece in self._pieces:
            try:
                yield read_archive(piece.path, names)[1]
            except FileNotFoundError:  # A study that is still writing has replaced it by a fuller one.
                missing = RunSet([piece.ranges], 2**62)
                for heir in _pieces_in(piece.path.parent, self._manifest, names):
                    yield heir
                    if RunSet([heir["runs"]], 2**62).holds(from_ranges(missing.ranges)).all():
                        break
                else:
                    raise

    def gather(self, names: Iterable[str]) -> dict[str, Any]:
        """Several columns, in one pass over the pieces."""
        types = {name: self._manifest["columns"][name] for name in names}
        columns = {name: np.empty((len(self._runs), *t["shape"]), t["dtype"]) for name, t in types.items()}
        for arrays in self._read(["runs", *columns]):
            indices = from_ranges(arrays["runs"])
            wanted = self._runs.holds(indices)
            rows = self._runs.rank(indices[wanted])
            for name, column in columns.items():
                column[rows] = arrays[name][wanted]
        return columns

    def __getitem__(self, name: str) -> Any:
        return self.gather([name])[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._manifest["columns"])

    def __len__(self) -> int:
        return len(self._manifest["columns"])


def some_rows(columns: Mapping[str, Any], names: Iterable[str], runs: Any) -> list[Any]:
    """A few increasing runs of a whole study, without reading the rest from disk."""
    if isinstance(columns, StoredColumns):
        return list(columns.restricted(RunSet([to_ranges(runs)], 2**62)).gather(names).values())
    return [columns[name][runs] for name in names]


def open_pieces(manifest: dict[str, Any], pieces: list[Piece], limit: int) -> tuple[RunSet, Mapping[str, Any]]:
    """The runs below ``limit`` that some piece holds, and their columns."""
    runs = RunSet([piece.ranges for piece in pieces], limit)
    columns = StoredColumns(manifest, pieces, runs)
    return runs, columns if len(runs) * row_bytes(manifest) > EAGER_BYTES else columns.gather(columns)


def save_study(
    path: str | os.PathLike[str], manifest: dict[str, Any], runs: RunSet, columns: Mapping[str, Any]
) -> None:
    """Write a whole study as one archive."""

    def arrays() -> Iterator[tuple[str, Any]]:
        yield "runs", runs.ranges
        yield from columns.items()

    file = Path(path) / SAVED if Path(path).is_dir() else Path(path)
    remove_leftovers(file)
    write_archive(file, manifest, arrays())


def read_study(location: str | os.PathLike[str]) -> tuple[dict[str, Any], RunSet, Mapping[str, Any]]:
    """The manifest, runs and columns of an archive or a checkpoint folder."""
    path = Path(location)
    if (path / MANIFEST).is_file():
        manifest, pieces, seen = read_manifest(path), [], set[Path]()
        while fresh := set(path.glob("runs-*.npz")) - seen:
            seen, is_whole = seen | fresh, True
            for file in sorted(fresh):
                try:
                    pieces.append(read_piece(file, manifest))
                except FileNotFoundError:  # It has just been replaced, so look again.
                    is_whole = False
                except DamagedFileError as error:
                    warn(f"{error} Its runs are left out; resume the study to compute them.")
            if is_whole:
                break
        return manifest | ({"partial": True} if (path / PARTIAL).exists() else {}), *open_pieces(
            manifest, pieces, 2**62
        )
    path = path / SAVED if path.is_dir() else path
    if not path.exists():
        raise FileNotFoundError(f"No study at {location}. Pass a file from Study.save, or a checkpoint folder.")
    manifest = checked(read_archive(path, ())[0], path)
    columns = read_archive(path)[1]
    if not fits(manifest, columns):
        raise DamagedFileError(f"{path} is damaged: its arrays are not those that its manifest lists.")
    return manifest, RunSet([columns.pop("runs")], 2**62), columns
