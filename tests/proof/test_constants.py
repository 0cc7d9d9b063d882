"""What does not depend on x is enclosed as the user's own call computes it, in 32 bits too."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from support import thorough

import infimum as im
from infimum.proof.task import task_of

BOX = im.Box([0], [10])
TENTHS = np.arange(11, dtype="f4") / np.float32(10)
STAMPS = 1.7e9 + np.arange(5.0)


def _masked(x, t, start=0.7):
    return jnp.sum(jnp.where(t >= start, x[0] - np.array([4, 1, 1]), 0) ** 2)


TIMES = np.array([0.7, 0.8, 0.9])
TIES = {
    "float32 args": (_masked, (TIMES.astype("f4"),), 6),
    "a threshold in args": (_masked, (TIMES.astype("f4"), 0.7), 6),
    "a closure": (lambda x: _masked(x, jnp.asarray(TIMES)), (), 6),
    "computed constants": (lambda x: _masked(x, jnp.arange(1, 4) / 10, 0.1), (), 6),
    "an edge of NaN": (lambda x, t: jnp.sum((x[0] - 1) ** 2 + jnp.sqrt(t - 0.7)), (TIMES[:1].astype("f4"),), 0),
}


@pytest.mark.parametrize("name", [name if name == "float32 args" else thorough(name) for name in TIES])
def test_constants_that_tie_are_decided_as_in_the_users_own_call(name):
    fun, args, least = TIES[name]
    proof = im.prove_minimum(im.Problem(fun, im.Box([0], [5]), args), key=0, tol=1e-4, max_evals=0)
    assert proof.success and proof.lower <= least <= proof.upper
    assert abs(fun(proof.x, *args) - least) < 2e-4


def prove(fun, *args, domain=BOX):
    return im.prove_minimum(im.Problem(fun, domain, args), key=0, tol=1e-4, max_evals=0, max_boxes=10_000)


def summed(term, rows, start=0.0):
    return lax.scan(lambda total, row: (total + term(row), None), start, rows)[0]


def counted(x, t):
    """A float32 carry reaches 1 at the tenth turn, but the exact sum of its steps is then still below."""

    def turn(carry, _):
        total, level = carry[0], carry[1] + t[7] / 7
        return (total + jnp.where(level >= 1, (x[0] - 1) ** 2 + 1, 0), level), None

    return lax.scan(turn, (0.0, t[0]), length=12)[0][0]


LOOPS = {
    "rows": lambda x, t: summed(lambda row: (x[0] - jnp.floor(row * 10)) ** 2, t),
    "a counter": lambda x, t: lax.fori_loop(0, 11, lambda i, c: c + (x[0] - (t[i] * 10).astype(int)) ** 2, 0.0),
    "nested": lambda x, t: summed(lambda a: summed(lambda b: (x[0] - jnp.floor(a * b)) ** 2, 10 * t[-1:]), t),
    "after the loop": lambda x, t: jnp.sum((x[0] - jnp.floor(10 * lax.map(jnp.abs, t))) ** 2),
    "a carry": counted,
}


@pytest.mark.parametrize("name", [name if name == "rows" else thorough(name) for name in LOOPS])
def test_float32_data_in_a_loop_is_rounded_as_in_the_users_own_call(name):
    # Each is a parabola, whose least value three calls give.
    a, b, c = (float(LOOPS[name](jnp.array([x]), jnp.asarray(TENTHS))) for x in (0.0, 1.0, 2.0))
    least = b - (c - a) ** 2 / (8 * (a - 2 * b + c))
    proof = prove(LOOPS[name], TENTHS)
    # In these two XLA may regroup the arithmetic that decides a tie.
    assert proof.success or (name in ("nested", "a carry") and "test_constants.py" in proof.message)
    assert proof.lower <= least <= proof.upper


@pytest.mark.thorough
def test_a_constraint_with_a_loop_holds_at_the_answer():
    def fence(x):
        return lax.map(lambda row: jnp.floor(row * 10) - 6 - x[0], TENTHS[7:8])

    proof = prove(jnp.sum, domain=im.Region(BOX, fence, feasible=[5]))
    assert proof.success and proof.lower <= 1 <= proof.upper and fence(proof.x) <= 0


@pytest.mark.thorough
def test_an_operation_without_a_rule_may_act_on_constants():
    def fun(x, y):
        others = jnp.linalg.solve(jnp.diag(y), y).sum() + jnp.interp(0.5, jnp.arange(3.0), y)
        return (x[0] - jnp.sort(y)[1]) ** 2 + y[jnp.argmax(y)] + others

    proof = prove(fun, np.array([7, 0.5, 3.25]))
    assert proof.success and proof.lower <= 7 + 3 + 3.75 <= proof.upper and abs(proof.x[0] - 3.25) < 0.01


def read(fun, *args):
    return task_of(im.Problem(fun, BOX, args), np.dtype(jax.dtypes.canonicalize_dtype(float)))[1]


OTHER_IN_32_BITS = {
    "a list": (lambda x: x[0] - jnp.sum(jnp.asarray(TENTHS) >= jnp.array([0.7])),),
    "a grid": (lambda x: -jnp.sum(jnp.where(jnp.arange(11) * 0.1 <= 0.3, x, 0)),),
    "a fit's mask": (im.sum_of_squares(lambda x, t: x - t, where=lambda t: t <= 0.3), np.arange(11) * 0.1),
    "a floor": (lambda x, c: x[0] + jnp.floor(c / 0.1), 0.3),
    "a branch": (lambda x, c: lax.cond(c / 0.1 < 3, jnp.sin, jnp.exp, x[0]), 0.3),
    "random indices": (lambda x: x[0] + jnp.asarray(TENTHS)[jax.random.randint(jax.random.key(0), 4, 0, 11)].sum(),),
    "random numbers": (lambda x: x[0] + jax.random.normal(jax.random.key(0)),),
    "args beside random numbers": (
        lambda x, t: x[0] + (t <= 0.3).sum() + jax.random.uniform(jax.random.key(0)),
        np.arange(11) * 0.1,
    ),
    "a sum that wraps": (lambda x, n: x[0] + jnp.sum(n * n) / 1e9, np.array([50_000, 60_000], "i4")),
}


@pytest.mark.parametrize("name", [name if name == "a floor" else thorough(name) for name in OTHER_IN_32_BITS])
def test_a_mask_or_whole_number_that_32_bits_change_is_enclosed(name):
    fun, *args = OTHER_IN_32_BITS[name]
    proof = im.prove_minimum(
        im.Problem(fun, BOX, tuple(args), dtype=np.float32), key=0, tol=1e-4, max_evals=0, max_boxes=9999
    )
    least = min(call(x, *args) for call in (fun, jax.jit(fun)) for x in jnp.array([[0], [0.1], [0.15], [4.71], [10]]))
    assert proof.status != im.Status.REFUTED and proof.lower <= least + 1e-5
    assert proof.success or "could not decide" in proof.message


def test_data_that_had_to_be_cut_is_warned_of():
    zero, ones = jnp.zeros(()), jnp.ones(5)
    for fun, *args in [
        (lambda x, t: summed(lambda row: (x[0] - row) ** 2, t - t[0], zero), STAMPS),
        (lambda x, n: summed(lambda row: (x[0] - row) ** 2, n / 1e9, zero), np.arange(5) * 10**9),
        (lambda x: jnp.sum(ones / 2 * (x[0] + 1.7e9 - STAMPS) ** 2),),
    ]:
        with pytest.warns(UserWarning, match="function in 32 bits"):
            assert read(fun, *args).bits == 32


@pytest.mark.thorough
def test_timestamps_in_a_loop_are_bounded_with_their_digits_and_said_to_round():
    for fun, *args in [
        (lambda x, t: summed(lambda row: (x[0] - row) ** 2, t - t[0]), STAMPS),
        (lambda x: summed(lambda row: (x[0] + 1.7e9 - row) ** 2, STAMPS),),
    ]:
        proof = prove(fun, *args)
        assert proof.lower <= 10 <= proof.upper and proof.bits == 64 and "own rounding is large" in proof.message


def test_a_closure_that_is_cut_never_meets_args_that_are_not():
    # Twice 0.3 is 0.6 in either precision, but in float32 it is above float64's 0.6.
    t = np.array([0.3])
    proof = prove(lambda x, r: x[0] + jnp.sum(2 * jnp.asarray(t) > r), np.array([0.6]))
    assert proof.success and proof.lower <= 0 <= proof.upper and proof.bits == 32


@pytest.mark.thorough
def test_a_changed_closure_is_seen_in_loops_and_jitted_helpers(compilations):
    def turn(level, _):
        return level * growth[0], None

    @jax.jit
    def helper(x):
        return jnp.zeros(2).at[np.array([1, 1])].add(x * growth).sum()

    def fun(x):
        return lax.scan(turn, x[0], length=3)[0] + helper(x)

    for rate in (1.0, 2.0, 0.5):
        growth = np.array([rate])
        compilations.clear()
        proof = prove(fun, domain=im.Box([1], [2]))
        assert proof.success and proof.lower <= rate**3 + 2 * rate <= proof.upper and proof.bits == 64
        assert len(compilations) == 1 or rate == 1  # The user's own function, and no new proof.
    assert jax.jit(lambda x: x * growth)(jnp.ones(1)).dtype == np.float32


def test_a_copy_that_was_cut_before_x64_is_warned_of():
    stamps = STAMPS.copy()

    def fun(x):
        return jnp.sum((jnp.asarray(stamps) - 1.7e9 - x[0]) ** 2)

    with pytest.warns(UserWarning, match="function in 32 bits"):
        read(fun)
    jax.jit(fun)(np.zeros(1))  # JAX keeps its copy for as long as some trace holds it.
    with jax.enable_x64(True), pytest.warns(UserWarning, match="before x64 was enabled"):
        read(fun)
