"""Describes a study in JSON, and tells whether a checkpoint belongs to it."""

import dataclasses
import hashlib
import json
import re
import uuid
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from infimum.base.arrays import epsilon, real, real_dtype
from infimum.base.layout import Layout
from infimum.base.per_run import as_numbers, varies
from infimum.base.pytree import Node
from infimum.domains.nested import pilot_point
from infimum.engine import programs
from infimum.engine.library import versions
from infimum.engine.plan import Plan
from infimum.problem.arguments import is_static
from infimum.problem.problem import Problem
from infimum.search.job import HITTING_TIME
from infimum.storage import archive
from infimum.storage.columns import INPUTS, Columns, flatten_results, outline


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]


def _is_saved(node: Node, name: str) -> bool:
    """A field that is newer than the format is left out while it has the value that older studies imply."""
    if name in node.newer and isinstance(value := getattr(node, name), type(node.newer[name])):
        return bool(value != node.newer[name])
    return name not in node.derived


def describe(value: Any) -> Any:
    """Settings as JSON: numbers in full, large arrays by digest, functions only as such."""
    if value is None or isinstance(value, str | bool):
        return value
    if is_static(value):
        return "function" if callable(value.value) else re.sub("0x[0-9a-f]+", "", repr(value))
    if isinstance(value, Node):
        names = [field.name for field in dataclasses.fields(value) if _is_saved(value, field.name)]
        return {"type": type(value).__name__} | {name.lstrip("_"): describe(getattr(value, name)) for name in names}
    if isinstance(value, Layout):
        return [list(shape) for shape in value.shapes]
    if not jax.tree_util.all_leaves([value]):
        return [[name, describe(leaf)] for name, leaf in flatten_results(value, is_static).items()]
    if callable(value):
        return "function"
    array = np.asarray(as_numbers(value))
    if array.dtype.kind == "f":  # As the search sees it, and as briefly as reads back the same.
        array = array.astype(real_dtype())
        if array.size <= 32:
            numbers = [float(str(v)) if np.isfinite(v) else str(v) for v in array.flat]
            return np.array(numbers, object).reshape(array.shape).tolist()
    if array.size > 32 or array.dtype.kind not in "biu":
        return f"array{list(array.shape)} {_digest(array.tobytes() if array.dtype.kind != 'O' else b'')}"
    return array.tolist()


def nesting(plan: Plan) -> dict[str, Any]:
    """Pytrees shaped like ``x`` and ``recorded``, whose leaves say where each part is stored."""
    layout, recorded = plan.job.search.problem.domain.layout, plan.result["recorded"]
    names = flatten_results({"recorded": recorded})
    return {
        "x": layout.structure.unflatten(range(len(layout.shapes))),
        "recorded": jax.tree.unflatten(jax.tree.structure(recorded), names),
    }


def new_manifest(
    plan: Plan,
    method: Any,
    rules: Any,
    key: Any,
    target: Any,
    per_run: dict[str, str],
    inputs: Columns | None = None,
) -> dict[str, Any]:
    """The description saved with a study. ``inputs`` are further columns, which the runs do not compute."""
    job, problem = plan.job, plan.job.search.problem
    settings = {
        "precision": real_dtype().name,
        "key": np.asarray(key).tolist(),
        "method": {"type": "Stopped", "method": describe(method), "rules": describe(rules)}
        if rules
        else describe(method),
        "problem": {name: describe(getattr(problem, name)) for name in ("domain", "args", "noisy")},
        "max_evals": int(job.search.max_evals),
        "target": "per run" if varies(target) else None if target is None or not np.isfinite(target) else float(target),
        "x0": describe(job.start),
        "record": [[name, describe(recorder)] for name, recorder in sorted(job.recorders.items())],
    }
    # First, so that changed data is named before its effect on run 0, which the other settings describe.
    settings = ({"per_run": per_run} if per_run else {}) | settings
    settings |= {} if job.search.judge is None else {"judge": describe(job.search.judge.fun)}
    grids = {name: grid for name, recorder in job.recorders.items() if (grid := recorder.grid())}
    return {
        "format": archive.FORMAT,
        "version": archive.VERSION,
        "id": uuid.uuid4().hex,
        "versions": versions() | {"platform": plan.target.platform},
        "settings": settings,
        "columns": {n: {"shape": list(c.shape), "dtype": c.dtype.name} for n, c in flatten_results(plan.result).items()}
        | {n: {"shape": list(c.shape[1:]), "dtype": c.dtype.name} for n, c in (inputs or {}).items()},
        "x_shapes": describe(problem.domain.layout),
        "nesting": {name: outline(tree) for name, tree in nesting(plan).items()},
        "grids": grids,
    }


def _probe_value(problem: Problem, coordinates: Any) -> Any:
    domain = problem.domain
    point = domain.retract(domain.locate(real(coordinates)), domain.anchor)
    return problem.value(point, jax.random.key(0, impl="threefry2x32"))


def _probe_point(problem: Problem, number: Any) -> Any:
    return problem.domain.coordinates(pilot_point(problem.domain, number))


def fingerprint(plan: Plan, points: Any = None) -> dict[str, Any]:
    """What JSON cannot say of functions: the objective and any judge at a few points, and a digest of a step's code."""
    problem, judge = plan.job.search.problem, plan.job.search.judge
    if points is None:
        points = [np.asarray(programs.run(_probe_point, problem, number)).tolist() for number in range(4)]
    functions = [problem] if judge is None else [problem, judge]
    values = [repr(float(programs.run(_probe_value, f, np.array(point)))) for f in functions for point in points]
    return {"points": points, "values": values, "code": plan.code}


def _differences(name: str, saved: Any, now: Any) -> Iterator[str]:
    if isinstance(saved, dict) and isinstance(now, dict) and saved.get("type") == now.get("type"):
        for field in saved | now:
            sides = (side.get(field, "the default") for side in (saved, now))
            yield from _differences(f"{name}.{field}".lstrip("."), *sides)
    elif isinstance(saved, list) and isinstance(now, list) and len(saved) == len(now) and "{" in str(saved):
        for old, new in zip(saved, now, strict=True):
            yield from _differences(name, old, new)
    elif saved != now:
        old, new = (side.get("type", side) if isinstance(side, dict) else side for side in (saved, now))
        yield f"{name} was {old}, and is now {new}"


def difference(saved: dict[str, Any], manifest: dict[str, Any], plan: Plan) -> str | None:
    """The first way in which a saved study is not this one."""
    for found in _differences("", saved["settings"], json.loads(json.dumps(manifest["settings"]))):
        return found
    before, now = saved["fingerprint"], fingerprint(plan, saved["fingerprint"]["points"])
    old, new = (np.array(side["values"], float) for side in (before, now))
    tolerance = 1000 * epsilon() * np.max(np.abs(old[np.isfinite(old)]), initial=0)
    # A host function may be random by itself, without a key to repeat it by.
    is_repeatable = not (plan.job.host_threads and plan.job.search.problem.noisy)
    is_judges = np.arange(len(old)) >= len(before["points"])
    for i in np.flatnonzero(~np.isclose(old, new, 0, tolerance, equal_nan=True) & (is_repeatable | is_judges)):
        name = "judge" if is_judges[i] else "problem's objective"
        return f"the {name} gave {old[i]:.8g} at a test point, and now gives {new[i]:.8g}"
    if saved["versions"] == manifest["versions"] and before["code"] != now["code"]:
        return "the code of the problem (objective or constraints), the method or a recorder has changed"
    if _own_columns(saved) != _own_columns(manifest) or not saved["columns"].keys() <= manifest["columns"].keys():
        return "the recorded fields have changed"
    return None


def _own_columns(manifest: dict[str, Any]) -> dict[str, Any]:
    """Those that a study must share with its checkpoint. One that was begun without the others goes on so."""
    return {n: c for n, c in manifest["columns"].items() if n != HITTING_TIME and not n.startswith(INPUTS)}
