"""A quick run of the fuzzer. bench/proofs/false_proofs.py makes a long one."""

import fuzzing
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import infimum as im
from infimum.proof.enclosures import BOX, MAYBE_NAN
from infimum.proof.task import task_of

pytestmark = pytest.mark.thorough


def test_random_programs_stay_inside_their_enclosures():
    trials = [fuzzing.trial(seed, is_whole=seed < 2) for seed in range(30)]
    assert [fault for trial in trials for fault in trial.faults] == []
    assert sum(trial.finite or 0 for trial in trials) > 20


@pytest.mark.parametrize("fault", ["a mask never hides a NaN", "float32 never rounds"])
def test_a_planted_fault_is_caught(fault):
    seed = fuzzing.first_to_catch(fault, range(1000))
    assert seed is not None and fuzzing.trial(seed).faults == []


@pytest.mark.parametrize(
    ("formula", "point"),
    [
        ("(x[0] / x[1]) / (x[2] / x[3])", [1e19, 2e19, 2e19, 1e19]),
        ("x[0] / (x[1] / (x[2] / x[3]))", [1e-19, 1e-15, 1e-20, 1e-15]),
        ("x[0] / 1e38", [3e37, 0, 0, 0]),
        ("jnp.cbrt(x[0])", [1e-38, 0, 0, 0]),
        ("jnp.arcsin(x[0])", [1.5e-38, 0, 0, 0]),
        ("jnp.arctan2(x[0], x[1])", [3e-39, 3e-39, 0, 0]),
    ],
)
def test_the_ends_of_float32s_range(formula, point):
    function, point = fuzzing.function_of(f"def f(x): return jnp.stack([{formula}])"), np.float32(point)
    box = point[:, None] * np.float32([[0.9], [1.1], [1]])[:, None]
    found, _ = fuzzing.enclosed(fuzzing.task_for(function, (), 4, point.dtype), *box)
    value = float(jax.jit(function, compiler_options=fuzzing._USERS)(point)[0])
    lo, hi = found.value.map(lambda end: end[0, BOX, 0])
    assert found.flags[0, BOX, 0] & MAYBE_NAN if np.isnan(value) else lo <= value <= hi


def test_a_sum_of_squares_that_decides_keeps_its_rounding():
    source = "def f(x, data): return jnp.floor(1e5 * jnp.sum((TALL @ (x + 1000) - 1000 * TALL.sum(1)) ** 2)) + WHOLE"
    assert fuzzing.trial(1, source).faults == []
    region = im.Region(im.Box([0], [1]), lambda x: jnp.sum((x - np.ones(3)) ** 2) - 1, feasible=[1.0])
    task, _ = task_of(im.Problem(lambda x: jnp.sum((x - np.ones(3)) ** 2), region), np.dtype("f4"))
    assert [op.freedom.decides for op in task.tape.operations if op.name == "sum_of_squares"] == [False, True]
