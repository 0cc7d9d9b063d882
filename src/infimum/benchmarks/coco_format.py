"""Writes runs in the text format of COCO's bbob logger. See docs/formats.md."""

import collections
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from infimum.benchmarks.folders import folder_name, label
from infimum.storage.archive import atomic
from infimum.studies.results import Study

_INDEX = "infimum.info"
_DIMENSIONS = (2, 3, 5, 10, 20, 40)
# A gap is written at least this share away from a target, so that no reader's rounding moves it across.
_MARGIN = 1e-6


class Runs(NamedTuple):
    """One study of a bbob function. ``times`` is by run and target, and 0 for a miss."""

    function: int
    instances: Any
    dim: int
    minima: Any
    times: Any
    study: Study


def method_folders(root: str | os.PathLike[str], methods: list[Any]) -> list[Path]:
    """cocopp shows a folder's name as the method's, in LaTeX too, so a plain name is kept as it is."""
    names = [label(method) for method in methods]
    folded = [name.casefold() for name in names]
    folders = [
        Path(root) / (name if _is_plain(name) and folded.count(name.casefold()) == 1 else folder_name(name))
        for name in names
    ]
    for other in (path for folder in folders for path in folder.glob("*.info") if path.name != _INDEX):
        raise ValueError(f"{other} is another experiment's, and cocopp would mix the two. Choose a new folder.")
    return folders


def _is_plain(name: str) -> bool:
    return re.fullmatch("[A-Za-z0-9][A-Za-z0-9_-]{0,63}", name) is not None


def doubts(studies: list[Runs]) -> Iterator[str]:
    """Where cocopp's report of one ``{method}`` will fail or mislead."""
    if any(runs.study.njev.any() for runs in studies):
        yield "{method} used gradients, which COCO's format does not count, so its report flatters that method."
    if others := sorted({runs.dim for runs in studies} - set(_DIMENSIONS)):
        yield f"cocopp knows only the dimensions {_DIMENSIONS}, and may fail on {others}. Leave them out with select."
    repeats: dict[tuple[int, int], collections.Counter[int]] = collections.defaultdict(collections.Counter)
    for runs in studies:
        repeats[runs.function, runs.dim].update(runs.instances.tolist())
    if any(len(set(counts.values())) > 1 for counts in repeats.values()):
        yield (
            "Some instances have more runs than others. cocopp weighs the instances equally and ert weighs the runs, "
            "so their running times will differ. Repeat each instance equally often."
        )


def write(folder: Path, studies: list[Runs], targets: Any) -> None:
    """One method's data files, and then their index, which replaces that of an earlier export."""
    groups: dict[tuple[int, int], list[Runs]] = {}
    for runs in studies:
        groups.setdefault((runs.function, runs.dim), []).append(runs)
    index = []
    for (function, dim), group in sorted(groups.items()):
        name = f"data_f{function}/bbobexp_f{function}_DIM{dim}"
        summaries, blocks = zip(*(run for runs in group for run in _each_run(runs, targets)), strict=True)
        for ending in (".dat", ".tdat"):
            _save(folder / (name + ending), blocks)
        index += [
            f"suite = 'bbob', funcId = {function}, DIM = {dim}, Precision = 1.000e-08, algId = '{folder.name}', "
            "logger = 'bbob', data_format = 'bbob-new2'",
            "% Written by infimum",
            ", ".join([f"{name}.dat", *summaries]),
        ]
    _save(folder / _INDEX, index)


def _save(path: Path, lines: Any) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with atomic(path) as file:
        file.write("\n".join([*lines, ""]).encode())


def _each_run(runs: Runs, targets: Any) -> Iterator[tuple[str, str]]:
    """A run's entry in the index, and its block of the data files."""
    counts, best = runs.study.convergence()
    for run, (instance, minimum, nfev) in enumerate(zip(runs.instances, runs.minima, runs.study.nfev, strict=True)):
        evals, gaps = _progress(runs.times[run], targets, counts, best[run] - minimum, nfev)
        header = f"% f evaluations | g evaluations | best noise-free fitness - Fopt ({minimum:.12e}) | fitness | best"
        lines = [f"{n} 0 {gap:+.9e}" + f" {minimum + gap:+.9e}" * 2 for n, gap in zip(evals, gaps, strict=True)]
        yield f"{instance}:{nfev}|{gaps[-1]:.1e}", "\n".join([header, *lines])


def _progress(times: Any, targets: Any, counts: Any, gaps: Any, nfev: int) -> tuple[list[int], list[float]]:
    """The best gap at each hit and each recorded count, held between the targets reached by then and the rest."""
    hits = times[times > 0]
    evals = np.unique(np.concatenate([hits, np.minimum(counts, nfev)]))
    known = gaps[np.searchsorted(np.minimum(counts, nfev), evals, side="right") - 1]
    reached = np.searchsorted(hits, evals, side="right")
    bounds = np.concatenate([[np.inf], targets, [0]])
    return evals.tolist(), np.clip(known, bounds[reached + 1] * (1 + _MARGIN), bounds[reached] * (1 - _MARGIN)).tolist()
