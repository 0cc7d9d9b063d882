"""Holds the enclosures of random programs against what JAX computes, eagerly and under jit."""

import functools
import re
import warnings
from typing import NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from random_programs import SIZE, data, function_of, random_boxes, random_source

import infimum as im
from infimum.base.arrays import indexed
from infimum.engine import xla
from infimum.proof import bounds, elementary, enclosures, floats, freedom, interpreter, order, rules, step
from infimum.proof import intervals as iv
from infimum.proof.enclosures import BOX, COMPUTED, EXACT, MAYBE_NAN, MINUS_ZERO, SURELY_NAN, of_data
from infimum.proof.task import read_task

BOXES = 100
_OPTIONS = xla.options(interpreter.TUNING | xla.Tuning.UNOPTIMISED, {"atan"})
# As a user's program is compiled, whatever the test suite has asked for.
_USERS = {"xla_backend_optimization_level": 3} | dict.fromkeys(xla.options(xla.Tuning.QUICK), True)
_compiled_rule = jax.jit(interpreter.apply, static_argnames="op", compiler_options=_OPTIONS)
_WITH_LOOPS = {*rules.GREATEST, *rules.LEAST, "cumprod", "cumsum", "reduce_prod", "scan", "sum_of_squares"}
_variables = jax.jit(step.variables, compiler_options=_OPTIONS)


def _rule(*inputs, op):
    """Compiling a rule takes a hundred times as long as running it eagerly, unless it has a loop."""
    if op.name in _WITH_LOOPS:
        return _compiled_rule(*inputs, op=op)
    return interpreter.apply(*jax.tree.map(jnp.asarray, inputs), op=op)


@functools.partial(jax.jit, compiler_options=_OPTIONS)
def _finished(x, offsets, outputs):
    found = step.gathered(x, outputs)[1]
    return found, bounds.sharpened(found, offsets)


def _deciding(tape, deciding=freedom.deciding):
    return deciding(tape._replace(outputs=()))


def task_for(function, args, size, dtype):
    """With the function's values in the place of its constraints, but each bounded as an objective is."""
    functions = [(lambda x: x[0], (), ()), (function, args, ())]
    with warnings.catch_warnings(), mock.patch.object(freedom, "deciding", _deciding):
        warnings.simplefilter("ignore")
        return read_task(functions, im.Box(np.zeros(size), 1), dtype, 0, _rule)[0]


def enclosed(task, lo, hi, centre, is_whole=False):
    """The enclosure of the constraints over some boxes, and their sharpened range."""

    def run(data, x, offsets, call):
        return interpreter.run(task.tape, [x], data, offsets, call)

    lo, hi, centre = (of_data(x).value.map(lambda end: end[..., BOX, 0]) for x in (lo, hi, centre))
    with jax.enable_x64(True):
        x, offsets = _variables(task.replace(tape=None, data=[]), iv.hull(lo, hi), centre)
        whole = jax.jit(functools.partial(run, call=interpreter.apply), compiler_options=_OPTIONS | _USERS)
        outputs = whole(task.data, x, offsets) if is_whole else run(task.data, x, offsets, _rule)
        return jax.tree.map(np.asarray, _finished(x, offsets, outputs))


def users_values(function, points, source, passes_args):
    """By name, the values at the first few of the points, or at all."""
    own, has_loop = data(), re.search("loop|scan|map|cond|switch|piecewise", source)
    # An eager loop is compiled again at each call. Under vmap, XLA's convolution lets one row's NaN into the others.
    few = points[: 100 if "convolve" in source else 0 if has_loop else 10]
    compiled = jax.jit(function if passes_args else lambda x, _: function(x, own), compiler_options=_USERS)
    return {
        "jit": [np.asarray(compiled(x, own)) for x in points],
        "eager vmap": [] if "convolve" in source else jax.vmap(lambda x: function(x, own))(points),
        "eager": [function(jnp.asarray(x), own) for x in few],
    }


class Trial(NamedTuple):
    """The false claims about a program; and the share of its boxes with a finite lower bound, or None if refused."""

    faults: list[str]
    finite: float | None


def trial(seed, source=None, is_x64=None, is_whole=False):
    """A random program on random boxes, with x64 on for even seeds."""
    rng, is_x64 = np.random.default_rng(seed), seed % 2 == 0 if is_x64 is None else is_x64
    source, dtype = source or random_source(rng), np.dtype(np.float64 if is_x64 else np.float32)
    function, (lo, hi, points) = function_of(source), random_boxes(rng, BOXES, dtype.type)
    with jax.enable_x64(is_x64), np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            task = task_for(function, (data(),), SIZE, dtype)
            # The boxes, and then each of their points as a box of its own.
            columns = (np.concatenate([first, *points], axis=1) for first in (lo, hi, points[0]))
            both = enclosed(task, *columns, is_whole)
        except TypeError as error:
            if "prove_minimum cannot bound" not in str(error):
                raise
            return Trial([], None)
        (found, sharp), *rest = (indexed(both, (..., slice(i, i + BOXES))) for i in BOXES * np.arange(len(points) + 1))
        at_points = [enclosure for enclosure, _ in rest]
        rows = points.transpose(2, 0, 1).reshape(-1, SIZE)
        is_sharp = any(op.name == "sum_of_squares" and not op.freedom.decides for op in task.tape.all_operations())
        faults = []
        for how, values in users_values(function, rows, source, passes_args=seed % 4 < 2).items():
            values = np.array(values, np.float64).reshape(-1, SIZE)
            for claim, is_false in false_claims(found, sharp, at_points, values, is_sharp).items():
                for row, entry in np.argwhere(is_false)[:1]:
                    box = row // len(points)
                    faults.append(
                        f"seed {seed}, x64 {is_x64}, {how}: {claim}\n{source}\nentry {entry} is {values[row, entry]} "
                        f"at {rows[row].tolist()}, in {lo[:, box].tolist()} to {hi[:, box].tolist()}\n"
                        f"{[end[entry, :, box].tolist() for end in (*found.value, found.flags, *sharp)]}"
                    )
    is_number = ~found.has(SURELY_NAN)[:, BOX]
    return Trial(faults, float(np.mean(sharp.lo[:, 0] > -np.inf, where=is_number)) if is_number.any() else 1.0)


def false_claims(found, sharp, at_points, values, is_sharp):
    """For each claim, where it is false of the values, which have a row for each point of each box in turn.

    If the box's own range ``is_sharp``, as after a sum of squares that decides nothing, it too is of exact values.
    """

    def of_boxes(array):
        return np.repeat(array.T, len(at_points), axis=0)[: len(values)]

    def of_points(pick):
        return np.stack([pick(a).T for a in at_points], axis=1).reshape(-1, values.shape[1])[: len(values)]

    def is_outside(lo, hi, flags):
        is_wrong = (values < lo) | (values > hi) | (flags & SURELY_NAN != 0)
        is_wrong |= (values == 0) & np.signbit(values) & (flags & MINUS_ZERO == 0)
        return np.where(np.isnan(values), flags & MAYBE_NAN == 0, is_wrong)

    parts = (lambda a: a.value.lo, lambda a: a.value.hi, lambda a: a.flags)
    own, exact = ([of_points(lambda a, f=f, v=view: f(a)[:, v]) for f in parts] for view in (COMPUTED, EXACT))
    # The sharpened range is of exact values. The call's own rounding is the most by which it can differ from them.
    roundings = np.where(exact[2] & SURELY_NAN, 0, [exact[1] - own[0], own[1] - exact[0]])
    below, above = np.maximum(np.nan_to_num(roundings, posinf=0), 0)
    lo, hi = (of_boxes(end[:, 0]) for end in sharp)
    least, most, flags = (of_boxes(part(found)[:, BOX]) for part in parts)
    return {
        "the box": is_outside(*((least - below, most + above) if is_sharp else (least, most)), flags),
        "the point": is_outside(*own),
        "the sharpened range": (values < lo - below) | (values > hi + above),
    }


def _with_slope(name, slope):
    return elementary.FUNCTIONS, name, elementary.FUNCTIONS[name]._replace(slope=slope)


def _without_jumps(value, flags, *operands, stepped=enclosures.stepped):
    found = stepped(value, flags, *operands)
    return found._replace(slopes=found.slopes and found.slopes.map(jnp.zeros_like))


def _unchanged(a, *_, **__):
    return a


# Faults to plant in the rules: a pattern that a program must have to show it, and where to put what.
FAULTS = {
    "a mask never hides a NaN": (r"\) \* jnp.sqrt|jnp.log\(\w+\) \* \(", vars(floats), "masked", _unchanged),
    "a zero has no sign": (r"-jnp.maximum", vars(floats), "signed", _unchanged),
    "constants are never added first": (r"1000.0\)\) \+ \(0", vars(floats), "before_folding", _unchanged),
    "float32 never rounds": (r"\* \(0", vars(floats), "rounded", _unchanged),
    "a product is never regrouped": (r"e[-+]2\d+\)\)? [*/] \(1e", vars(floats), "beyond_range", _unchanged),
    "a logarithm never takes a power apart": (r"log\(\w+ \*\*", vars(floats), "unknown", _unchanged),
    "a wave has no crest": (r"jnp.cos\(", vars(elementary), "_meets", lambda x, *_: x.lo > x.hi),
    "a wrong slope": (r"= jnp.tanh\(\w+\)\n *return", *_with_slope("tanh", lambda x, y: iv.power(y, 2))),
    "a jump has no slope": (r"= jnp.floor\(\w+\)\n *return", vars(enclosures), "stepped", _without_jumps),
    "a search takes the wrong side": (
        r"right",
        vars(order),
        "rank",
        lambda a, b, _, rank=order.rank: rank(a, b, "left"),
    ),
}


def first_to_catch(fault, seeds):
    """The first of the seeds whose trial fails with the fault planted, or None."""
    pattern, names, name, wrong = FAULTS[fault]
    with mock.patch.dict(names, {name: wrong}):
        _compiled_rule.clear_cache()
        suspects = (seed for seed in seeds if re.search(pattern, random_source(np.random.default_rng(seed))))
        found = next((seed for seed in suspects if trial(seed).faults), None)
    _compiled_rule.clear_cache()
    return found
