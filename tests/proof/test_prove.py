"""Proofs against known minima, and against objectives that would mislead a careless one."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import optimize

import infimum as im
from infimum.problems import classic
from infimum.proof import frontier

UNIT = im.Box([0], [1])


def prove(problem, tol=1e-6, **options):
    """Without a search, which takes long to compile, so the boxes must find the minimum too."""
    return im.prove_minimum(problem, key=0, tol=tol, **{"max_evals": 0, "max_boxes": 200_000} | options)


def assert_proved(proof, minimum, tol=1e-6):
    assert proof.success and proof.status == im.Status.PROVED, proof.message
    assert proof.lower <= minimum <= proof.upper <= proof.lower + tol


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["branin", "hartmann"])
def test_known_minima_are_proved_from_float32(name, monkeypatch):
    problem = im.problems.branin() if name == "branin" else im.problems.hartmann(6)
    proof = im.prove_minimum(problem, key=0, tol=1e-6, method=im.SolisWets(), max_evals=200)
    assert_proved(proof, problem.minimum)
    assert proof.x.dtype == np.float32 and 0 < proof.nfev <= 200 and proof.boxes < 5000
    monkeypatch.setattr(classic, "jnp", np)
    assert 0 <= proof.upper - problem.fun(np.array(proof.x, float), *problem.args) < 1e-10


def test_numpy_data_keeps_its_digits_and_the_callers_float32_still_works():
    wide = np.array([1e6 + 0.01])
    narrow, fun = wide.astype(np.float32), jax.jit(lambda x: jnp.sum(x + wide - narrow))
    assert_proved(prove(im.Problem(fun, UNIT)), wide[0] - 1e6)
    assert fun(jnp.zeros(1)) == 0 and (jnp.zeros(1) + wide).dtype == np.float32


@pytest.mark.thorough
def test_a_needle_is_found_and_proved(x64):
    def needle(x):
        return jnp.sum(x**2) - 3 * jnp.exp(-jnp.sum((x - 0.5) ** 2) / 1e-6)

    along = optimize.minimize_scalar(lambda t: needle(np.full(8, 0.5 - 1e-6 * t)), bounds=(0, 1), method="bounded")
    assert_proved(prove(im.Problem(needle, im.Box(-np.ones(8), 1))), along.fun)


@pytest.mark.thorough
def test_a_narrow_valley_takes_few_boxes_and_new_data_no_new_proof(x64, compilations):
    t = np.linspace(80, 760, 14)
    for seed in range(2):
        y = 240 * (1 - np.exp(-5.5e-4 * t)) + 0.1 * np.random.default_rng(seed).normal(size=14)

        def residuals(b, y=y):
            return b[0] * (1 - jnp.exp(-b[1] * t)) - y

        least = 2 * optimize.least_squares(residuals, [240, 5e-4], x_scale="jac", ftol=1e-15, xtol=1e-15).cost
        compilations.clear()
        proof = prove(im.Problem(im.sum_of_squares(residuals), im.Box(0, [5000 + seed, 5e-3])), 1e-5)
        assert_proved(proof, least, 1e-5)
        # Only the user's own function is compiled again, with the data that it closes over.
        assert proof.boxes < 2000 and (len(compilations) == 1 or not seed)


@jax.custom_jvp
def misleading(x):
    return (x - 0.3) ** 2


misleading.defjvp(lambda primals, tangents: (misleading(*primals), tangents[0]))
TRAPS = {
    "an overridden derivative": (misleading, 0),
    "a stopped derivative": (lambda x: x + lax.stop_gradient(-2 * x), -1),
    "a jump against the slope": (lambda x: x + jnp.where((x > 0.7) & (x < 0.7001), -1, 0), 0.7 - 1),
    "a staircase": (lambda x: x - 0.4 * jnp.floor(3.5 * x), 6 / 7 - 1.2),
    "an edge of NaN": (lambda x: x + 0 * jnp.sqrt(x - 0.25), 0.25),
    "NaN made a number": (lambda x: jnp.where(jnp.sqrt(abs(x - 0.6) - 1e-4) >= 0, 1, x), 0.6 - 1e-4),
    "a kink on a cut": (lambda x: abs(x - 0.49), 0),
    "a pole": (lambda x: jnp.arctan(1 / (0.3 - x)), -np.pi / 2),
    "an integer that wraps": (lambda x: 1.0 * ((2.5 * x).astype(np.int8) * np.int8(100)), -56),
    "a barrier": (lambda x: jnp.where(x < 0.5, jnp.inf, x), 0.5),
}


@pytest.mark.thorough
@pytest.mark.parametrize("name", TRAPS)
def test_traps(name, x64):
    function, infimum = TRAPS[name]
    proof = prove(im.Problem(lambda x: function(x[0]), UNIT))
    assert proof.lower <= infimum + 1e-16 and infimum <= function(proof.x[0]) <= proof.upper
    assert proof.success or name == "an integer that wraps"


@pytest.mark.thorough
def test_every_kind_of_variable_in_a_pytree():
    def fun(x, goal):
        return (jnp.log(x["rate"]) + 9) ** 2 + (x["n"] - goal) ** 2 + jnp.cos(x["angle"]) + x["pinned"] + x["edge"]

    lower = {"rate": 1e-12, "n": -0.5, "angle": 0, "pinned": 0.1, "edge": 0.7}
    upper = {"rate": 1e3, "n": 1000, "angle": 2 * np.pi, "pinned": 0.1, "edge": 2}
    kinds = {"log": "rate", "integer": "n", "periodic": "angle"}
    box = im.Box(lower, upper, **{kind: {key: key == name for key in lower} for kind, name in kinds.items()})
    # Rising toward 490 and falling toward 491 is where the first cut falls.
    for goal in (490.4, 490.6, -3.0):
        proof, n = prove(im.Problem(fun, box, (goal,))), max(round(goal), 0)
        assert_proved(proof, (n - goal) ** 2 - 1 + 0.1 + 0.7)
        assert proof.x["n"] == n and proof.x["pinned"] == np.float32(0.1) and float(proof.x["edge"]) >= 0.7


@pytest.mark.thorough
def test_active_constraints_reach_a_tight_tolerance(x64):
    region = im.Region(im.Box(-np.ones(3), 1), lambda x: [x @ x - 1, 0.5 - x[0]], feasible=[0.7, 0, 0])
    proof = prove(im.Problem(jnp.sum, region), 1e-8)
    assert_proved(proof, 0.5 - 1.5**0.5, 1e-8)
    assert proof.x @ proof.x <= 1 and proof.x[0] >= 0.5


@pytest.mark.thorough
def test_whole_numbers_may_meet_a_constraint_exactly():
    weights, worth = np.array([3.0, 4.5, 7]), np.array([4.1, 6.3, 9.7])
    region = im.Region(im.Box(0, [9, 9, 9], integer=True), lambda n: weights @ n - 25, feasible=[0, 0, 0])
    best = min((n for n in itertools.product(range(10), repeat=3) if weights @ n <= 25), key=lambda n: -worth @ n)
    proof = prove(im.Problem(lambda n: -worth @ n, region))
    assert weights @ best == 25 and tuple(proof.x.tolist()) == best
    assert_proved(proof, -worth @ best)


def rough(x, c, xp=jnp):
    a, b = x
    kinks = c[0] * abs(a - c[1]) + c[2] * xp.maximum(a, c[3] * b) + 0.1 * c[4] * xp.sqrt(b + 2 + c[5])
    return kinks + c[6] * xp.floor(a + c[7]) + c[8] * xp.sin(3 * a * b) + c[9] * (b - c[10]) ** 2


def fence(x, c):
    return c[11] * x[0] + c[12] * x[1] ** 2 + c[13] * x[0] * x[1] - 0.5


@pytest.mark.thorough
def test_no_point_of_a_grid_is_below_a_bound_in_a_random_family(x64):
    rng, successes = np.random.default_rng(0), 0
    for is_whole in [False, True] * 20:
        c, box = rng.normal(size=14), im.Box([-2, -3], [2, 3], integer=[False, is_whole])
        proof = prove(im.Problem(rough, im.Region(box, fence, args=(c,), feasible=[0, 0]), (c,)), max_boxes=20_000)
        grid = np.meshgrid(np.linspace(-2, 2, 401), np.linspace(-3, 3, 7 if is_whole else 401))
        with np.errstate(invalid="ignore"):
            least = np.nanmin(np.where(fence(grid, c) <= 0, rough(grid, c, np), np.inf))
        x, successes = np.asarray(proof.x), successes + proof.success
        assert proof.lower <= least + 1e-14
        assert least == np.inf or (fence(x, c) <= 0 and proof.lower <= rough(x, c, np) <= proof.upper)
    assert successes >= 30


def ripples(x):
    return jnp.sin(40 * x[0] * x[1]) + x[0]


RIPPLES, LEAST = (
    im.Problem(ripples, im.Box([0, 0], [1, 1])),
    np.arccos(-1 / 40) * -1 / 40 + np.pi / 20 - (1599 / 1600) ** 0.5,
)


@pytest.mark.parametrize(
    ("options", "status"),
    [
        ({}, "PROVED"),
        ({"max_boxes": 5}, "BUDGET_EXHAUSTED"),
        ({"time_limit": 1e-6}, "TIME_LIMIT"),
        ({"max_memory": 1}, "MEMORY_LIMIT"),
        ({"tol": 1e-30}, "PRECISION_EXHAUSTED"),
    ],
)
def test_the_bounds_are_true_whatever_ends_the_proof(options, status):
    proof = prove(RIPPLES, **options)
    assert im.Status(proof.status).name == status and proof.success == (status == "PROVED")
    assert -2 < proof.lower <= LEAST <= proof.upper < 2 and proof.boxes <= options.get("max_boxes", 10_000)
    assert str(float(proof.lower)) in proof.message and status in repr(proof)


def test_ctrl_c_leaves_true_bounds(monkeypatch):
    def interrupt(state, _):
        if state.bounded > 5:
            raise KeyboardInterrupt
        return state

    monkeypatch.setattr(frontier, "capped", interrupt)
    with pytest.raises(KeyboardInterrupt) as caught:
        prove(RIPPLES)
    proof = caught.value.result
    assert proof.status == im.Status.INTERRUPTED and -2 < proof.lower <= LEAST <= proof.upper < 2


@pytest.mark.thorough
def test_objectives_without_a_finite_minimum(x64):
    def ending(lower, upper, **options):
        proof = prove(im.Problem(lambda x: jnp.log(x[0]), im.Box([lower], [upper])), **options)
        return im.Status(proof.status).name, proof.lower

    assert ending(-2, -1) == ("NO_FINITE_VALUE", np.inf)
    assert ending(0, 1, x0=[0]) == ("UNBOUNDED", -np.inf)
    assert ending(0, 1)[1] == -np.inf


@pytest.mark.thorough
def test_a_zero_is_returned_without_its_sign():
    proof = prove(im.Problem(lambda x: jnp.exp(-1 / x[0]), im.Box([-5], [0], integer=True)))
    assert proof.success and jnp.exp(-1 / proof.x[0]) == 0


@pytest.mark.thorough
def test_a_loop_that_is_tied_to_float32():
    start = jnp.ones(2)

    def fun(x):
        return jnp.sum((lax.scan(lambda c, _: (c * x, None), start, length=3)[0] - 0.125) ** 2)

    assert_proved(prove(im.Problem(fun, im.Box([0, 0], [1, 1]))), 0)


@pytest.mark.parametrize(
    ("fun", "words"),
    [
        (lambda x: lax.bessel_i0e(x[0]), "`bessel_i0e`"),
        (lambda x: jnp.linalg.eigvalsh(jnp.outer(x, x))[0], r"eigvalsh` at .*test_prove\.py"),
        (lambda x: lax.while_loop(lambda c: c < 5, lambda c: 2 * c + 1, x[0]), r"`while` loop, from .*test_prove\.py"),
        (lambda x: x.at[x[0].astype(int)].set(0).sum(), "at an index"),
        (lambda x: jnp.abs(x[0] * 1j), "complex"),
        (lambda x: 1.0 * (x[0].astype(int) & 5), "bits"),
        (lambda x: float(x[0]), "cannot trace"),
        (im.on_host(np.sum), "on_host"),
        (lambda x: im.on_host(np.sum)(x), "on the host"),
    ],
)
def test_an_operation_without_a_rule_is_refused_by_name(fun, words):
    with pytest.raises(TypeError, match=words):
        prove(im.Problem(fun, im.Box([0, 0], [1, 1])))


def test_other_problems_and_arguments_are_refused():
    for problem, words in [
        (im.Problem(jnp.sum, im.Ball([0, 0], 1)), "not a Ball"),
        (im.Problem(jnp.sum, im.Box([0], [np.inf])), r"x\[0\] is unbounded"),
        (im.problems.noisy_sphere(2), "noisy"),
    ]:
        with pytest.raises((TypeError, ValueError), match=words):
            prove(problem)
    for name, value in [("tol", 0), ("tol", None), ("max_boxes", 0), ("max_memory", -1), ("x0", [2, 2])]:
        with pytest.raises(ValueError, match=name):
            prove(RIPPLES, **{name: value})
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda: prove(RIPPLES))()
