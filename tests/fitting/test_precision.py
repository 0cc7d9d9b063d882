"""A fit keeps its data's digits with x64 off, and says so where it cannot."""

import concurrent.futures
import shutil
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize
from support import ROOT, study, thorough

import infimum as im
from infimum.engine import programs, xla

T, LOCAL, BOX = np.arange(20.0), im.LevenbergMarquardt(), im.Box([0, 0], [10, 2])
Y = 3 * np.exp(-0.2 * T) + 0.05 * np.random.default_rng(0).normal(size=20)
BEST, MATRIX = optimize.curve_fit(lambda t, a, b: a * np.exp(-t * b), T, Y, [3, 0.2], xtol=1e-14, ftol=1e-14)
ERRORS, EPOCH = np.sqrt(np.diag(MATRIX)), 1.7e9
STAMPS = EPOCH + T


def residuals(p, t, y, xp=jnp):
    return p[0] * xp.exp(-(t - t[0]) * p[1]) - y


def on_host(p, t, y):
    return residuals(p, t, y, np)


DECAY = im.sum_of_squares(residuals)
STAMPED = im.Problem(DECAY, BOX, (STAMPS, Y))


def solve(problem, method=LOCAL, **options):
    start = {} if "state" in options else {"x0": [1.0, 1.0]}
    return im.minimize(problem, method, **{"key": 0, "max_evals": 200} | start | options)


def assert_best(x, rtol=1e-7):
    np.testing.assert_allclose(x, BEST, rtol=rtol)


@im.negative_log_likelihood
def poisson(p, u, counts):
    return jnp.sum(jnp.exp(p[0] + p[1] * u) - counts * (p[0] + p[1] * u))


def counting(level, **options):
    u = np.linspace(0, 1, 50)
    counts = np.random.default_rng(0).poisson(np.exp(level + 0.5 * u))
    return im.Problem(poisson, im.Box([0, -5], [20, 5]), (u, counts), **options)


@pytest.mark.thorough
@pytest.mark.parametrize("level", [11.5, 16])
def test_a_poisson_fit_of_many_counts_is_that_of_statsmodels(level):
    import statsmodels.api as sm

    problem = counting(level)
    peer = sm.GLM(problem.args[1], sm.add_constant(problem.args[0]), sm.families.Poisson()).fit()
    x = im.minimize(problem, key=0, max_evals=3000).x
    np.testing.assert_allclose((x - peer.params) / peer.bse, 0, atol=0.01)
    np.testing.assert_allclose(im.standard_errors(problem, x), peer.bse, rtol=1e-4)
    ends = np.transpose(im.profile_intervals(problem, x, key=0, starts=0))
    np.testing.assert_allclose((ends - peer.conf_int()) / peer.bse[:, None], 0, atol=0.02)


@pytest.mark.thorough
def test_errors_and_intervals_that_32_bits_have_spoiled_say_so():
    problem, off = counting(16, dtype=np.float32), np.array([16.001, 0.5])
    with pytest.warns(UserWarning, match="Rounding hides"):
        assert np.isnan(im.standard_errors(problem, off)).all()
    with pytest.warns(UserWarning, match="Rounding hides"):
        assert np.isnan(im.profile_intervals(problem, off, key=0, starts=0)).all()
    assert np.isnan(jax.jit(lambda x: im.standard_errors(counting(16), x))(off)).all()
    assert np.isfinite(jax.jit(lambda x: im.standard_errors(counting(3), x))(np.array([3.1, 0.5]))).all()


@pytest.mark.thorough
def test_a_wild_outlier_does_not_drown_a_robust_fit():
    y = np.where(T == 7, 9999999, Y)
    # Beyond the scale Huber's loss is straight, so a milder outlier has the same pull.
    peer = optimize.least_squares(on_host, BEST, args=(T, np.minimum(y, 9)), loss="huber", f_scale=0.1, xtol=1e-14)
    problem = im.Problem(im.sum_of_squares(residuals, loss="huber", scale=0.1), BOX, (T, y))
    np.testing.assert_allclose((im.minimize(problem, key=0, max_evals=2000).x - peer.x) / ERRORS, 0, atol=0.05)


@pytest.mark.thorough
@pytest.mark.parametrize("x0", [None, [1, 1, 1]])
def test_a_parabola_far_from_the_origin(x0):
    s = np.arange(-15.0, 16)
    y = 5 - 0.2 * s + 0.01 * s**2 + 0.02 * np.random.default_rng(0).normal(size=31)
    fun = im.sum_of_squares(lambda p, t, y: p[0] + p[1] * t + p[2] * t**2 - y)
    problem = im.Problem(fun, im.Box([-1e9, -1e5, -1], [1e9, 1e5, 1]), (1e5 + s, y))
    for key in range(20):
        found = im.minimize(problem, key=key, max_evals=2000, x0=x0)
        assert found.x[2] == pytest.approx(np.polyfit(s, y, 2)[0], abs=1e-6) and found.success


@pytest.mark.thorough
def test_bounds_x0_and_the_target_keep_their_digits():
    problem = im.Problem(im.sum_of_squares(lambda p: p - (EPOCH + 0.25)), im.Box([EPOCH], [EPOCH + 1]))
    found = solve(problem, im.SolisWets(), x0=[EPOCH + 0.75], target=0.25 + 1e-12)
    assert (found.nfev, found.x[0]) == (1, EPOCH + 0.75)
    assert solve(problem, im.SolisWets(), x0=[EPOCH + 0.75], target=0.25 - 1e-12).nfev > 1
    assert not jax.config.jax_enable_x64


@pytest.mark.parametrize("is_cleared_alone", [True, thorough(False)])
def test_a_closed_over_array_serves_both_precisions_in_turn(is_cleared_alone, monkeypatch):
    stamps = STAMPS.copy()

    def model(p):
        return p[0] * jnp.exp(-(jnp.asarray(stamps) - EPOCH) * p[1]) - Y

    if is_cleared_alone:
        monkeypatch.setattr(programs, "forget", pytest.fail)
    else:
        monkeypatch.setattr(xla, "drop_copy", lambda array: None)
    users = jax.jit(lambda p: model(p))
    before = users(jnp.ones(2))
    assert weakref.getweakrefcount(stamps), "JAX no longer keeps a copy, so drop_copy can go."
    problem = im.Problem(im.sum_of_squares(model), BOX)
    assert_best(solve(problem, callback=lambda result: jax.jit(lambda p: model(p))(result.x) is None).x)
    np.testing.assert_array_equal(jax.jit(lambda p: model(p))(jnp.ones(2)), before)


def test_a_result_keeps_its_digits_and_stands_where_a_jax_array_did():
    found = solve(STAMPED)
    x = found.x
    assert x.dtype == found.fun.dtype == found.state.x.dtype == np.float64 and round(found.fun, 3) == 0.036
    assert jax.jit(lambda x: jnp.sum(x * 2))(x).dtype == (jnp.ones(2) + x).dtype == np.float32
    assert x.at[0].set(1)[0] == 1 and jax.jit(lambda i: x[i])(0) == np.float32(x[0]) and x.block_until_ready() is x
    x += 1
    assert_best(found.x)
    np.testing.assert_allclose(im.standard_errors(STAMPED, found.x), ERRORS, rtol=1e-5)


def test_an_exception_brings_a_result_that_is_as_good():
    with pytest.raises(ZeroDivisionError) as caught:
        solve(STAMPED, callback=lambda result: 1 / 0)
    assert (jnp.ones(2) + caught.value.result.x).dtype == np.float32 and caught.value.result.x.dtype == np.float64


@pytest.mark.thorough
def test_every_entry_point_has_64_bits(tmp_path):
    least = np.sum(on_host(BEST, T, Y) ** 2)
    many = im.Problem(DECAY, BOX, (im.PerRun([STAMPS, 2 * EPOCH + T]), Y))
    done = study(many, LOCAL, max_evals=200, x0=[1.0, 1.0], threads=2, checkpoint=tmp_path)
    assert_best(done.x[1])
    np.testing.assert_allclose(im.standard_errors(many, done.x)[1], ERRORS, rtol=1e-5)
    found = im.minimum_interval(STAMPED, key=0, tol=1e-9)
    assert found.success and found.lower <= least * (1 + 1e-12) <= found.upper + 1e-12
    proof = im.prove_minimum(STAMPED, key=0, tol=1e-10)
    assert proof.success and proof.x.dtype == np.float64 and proof.upper == pytest.approx(least, abs=1e-10)
    suite = im.benchmark({"d": (STAMPED, least)}, {"default": None}, key=0, max_evals=500, runs=2, progress=False)
    assert suite.ecdf("default", 500).value == 1
    risk = im.failure_probability(STAMPED, LOCAL, key=0, target=least + 1e-9, max_evals=3, progress=False)
    assert risk.value == 1


def test_steps_outside_a_trace_have_64_bits_and_their_state_fits_a_scan():
    problem = im.Problem(DECAY, BOX, (T, Y))
    search = LOCAL.bind(problem)
    state, x = search.ask(search.init(0, [1.0, 1.0]), 0)
    assert x.dtype == np.float64
    state = search.step(search.init(0, [1.0, 1.0]), 0)[0]
    state = jax.lax.scan(lambda state, _: search.step(state, 0), state, length=30)[0]
    assert state.x.dtype == np.float32
    assert_best(state.x, 1e-3)
    with pytest.warns(UserWarning, match="blurs"):
        jax.eval_shape(LOCAL.bind(STAMPED).step, state, 0)


@pytest.mark.thorough
def test_a_state_goes_on_inside_jit_and_outside():
    problem = im.Problem(DECAY, BOX, (T, Y))
    early = solve(problem, max_evals=9, batch=3).state
    assert_best(solve(problem, state=early, batch=3).x)
    inside = jax.jit(lambda state: solve(problem, state=state, batch=3))(early)
    assert inside.success and inside.x.dtype == np.float32
    assert_best(inside.x, 1e-3)


@pytest.mark.thorough
def test_float64_can_be_asked_for_inside_jit_and_for_any_objective():
    problem = im.Problem(DECAY, BOX, (STAMPS, Y), dtype=np.float64)
    found = jax.jit(jax.vmap(lambda key: solve(problem, key=key)))(np.arange(2))
    assert found.x.dtype == np.float32
    assert_best(found.x[1], 2e-7)
    assert_best(jax.vmap(lambda y: solve(problem.replace(args=(STAMPS, y))).x)(Y[None])[0], 1e-6)
    search = LOCAL.bind(problem)
    state = jax.lax.scan(lambda state, _: search.step(state, 0), search.init(0, [1.0, 1.0]), length=30)[0]
    assert_best(state.x + 0 * state.fun, 2e-7)
    plain = im.Problem(lambda x: (x[0] - EPOCH - 0.25) ** 2, im.Box([EPOCH], [EPOCH + 1]), dtype=np.float64)
    assert im.minimize(plain, im.SolisWets(), key=0, max_evals=200).x[0] - EPOCH == pytest.approx(0.25, abs=1e-4)


@pytest.mark.thorough
def test_float32_can_be_asked_for_under_x64(x64):
    found = solve(im.Problem(DECAY, BOX, (jnp.asarray(T), Y), dtype=jnp.float32))
    assert found.x.dtype == np.float32
    assert_best(found.x, 1e-3)
    with pytest.raises(ValueError, match="dtype must be"):
        im.Problem(DECAY, BOX, dtype=int)


@pytest.mark.thorough
def test_a_region_is_measured_again_in_64_bits_and_keeps_its_own():
    region = im.Region(BOX, equalities=lambda p: p[0] * p[1] - 0.6)
    x = solve(im.Problem(DECAY, region, (T, Y)), x0=im.sample(region, 0, 1)[0]).x
    assert x[0] * x[1] == pytest.approx(0.6, rel=1e-12) and region.anchor.dtype == np.float32


def test_a_start_that_float32_has_rounded_past_a_bound_is_taken():
    assert solve(im.Problem(DECAY, im.Box([0, 0], [10, 0.1]), (T, Y)), x0=jnp.array([1, 0.1])).x[1] == 0.1


def scanning(p, t, y):
    return jax.lax.scan(lambda level, y: (level * jnp.exp(-p[1]), p[0] * level - y), np.float32(1), y)[1]


def calling(p, t, y):
    return jax.pure_callback(on_host, jax.ShapeDtypeStruct((20,), p.dtype), p, t, y)


@pytest.mark.parametrize(
    ("model", "why"),
    [
        (lambda p, t, y: jax.jit(residuals)(p.astype("float32"), t, y), "converts to float32"),
        thorough(scanning, "raised TypeError"),
        thorough(calling, "callback"),
        thorough(lambda p, t, y: residuals(p, t, y) + 0 * jax.random.normal(jax.random.key(0)), "random numbers"),
    ],
)
def test_a_jax_model_that_insists_on_float32_runs_and_is_told(model, why):
    with pytest.warns(UserWarning, match=f"ran in 32 bits.*{why}.*7 digits"):
        assert_best(solve(im.Problem(im.sum_of_squares(model), BOX, (T, Y))).x, 1e-3)
    assert_best(solve(im.Problem(im.sum_of_squares(model), BOX, (T, Y), dtype=np.float32)).x, 1e-3)


def refusing(p):
    if p.dtype != np.float32:
        raise RuntimeError("expected Float but found Double")
    return on_host(p, T, Y)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "model",
    [
        refusing,
        lambda p: on_host(p, T, Y).astype("float32"),
        lambda p: on_host(p.astype("float32"), T, Y),
        lambda p: on_host(p, T, 0).astype("float32") - Y,
        lambda p: on_host(p, T, 0).round(6) - Y,
    ],
)
def test_so_does_a_host_model_with_every_call_counted(model):
    calls = []
    problem = im.Problem(im.sum_of_squares(im.on_host(lambda p: calls.append(p) or model(p))), BOX)
    with pytest.warns(UserWarning, match="ran in 32 bits"):
        found = im.minimize(problem, key=0, max_evals=300)
    assert len(calls) == found.nfev == 300
    assert_best(found.x, 1e-3)


@pytest.mark.thorough
@pytest.mark.parametrize("workers", ["none", "map", "threads", 2])
def test_a_host_fit_has_64_bits_on_any_worker_and_may_return_one_buffer(workers):
    buffer = np.zeros(20)

    def model(p, t, y):
        buffer[:] = p[0] * np.exp(-(t - t[0]) * p[1]) - y
        return buffer

    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        fun = im.on_host(model, workers={"none": None, "map": map, "threads": pool.map}.get(workers, workers))
        assert_best(solve(im.Problem(im.sum_of_squares(fun), BOX, (STAMPS, Y))).x)


@pytest.mark.thorough
def test_a_smooth_host_model_whose_parameters_each_move_few_residuals_stays_in_64_bits():
    fun = im.on_host(lambda p: np.repeat(np.exp(p), 3) - np.arange(1.0, 19))
    x = im.minimize(im.Problem(im.sum_of_squares(fun), im.Box(0, np.full(6, 4))), key=0, max_evals=600).x
    np.testing.assert_allclose(np.exp(x), np.arange(2, 19, 3), rtol=1e-7)


@pytest.mark.thorough
def test_so_does_a_narrow_peak_that_wanders():
    t = np.linspace(0, 10, 80)

    def peak(p):
        return p[0] * np.exp(-(((t - p[1]) / p[2]) ** 2) / 2)

    y = peak([3, 4, 0.15]) + 0.05 * np.random.default_rng(0).normal(size=80)
    problem = im.Problem(im.sum_of_squares(im.on_host(lambda p: peak(p) - y)), im.Box([0, 0, 0.01], [10, 10, 2]))
    assert all(im.minimize(problem, key=key, max_evals=500).x.dtype == np.float64 for key in range(60))


@pytest.mark.thorough
def test_errors_of_a_host_function_inside_a_jax_one_are_differenced():
    part = im.on_host(lambda p: np.sum(on_host(p, T, Y) ** 2) / 2)
    problem = im.Problem(im.negative_log_likelihood(lambda p: 2 * part(p)), BOX)
    peer = im.Problem(im.negative_log_likelihood(lambda p: jnp.sum(residuals(p, T, Y) ** 2)), BOX)
    np.testing.assert_allclose(im.standard_errors(problem, BEST), im.standard_errors(peer, BEST), rtol=1e-3)


@pytest.mark.thorough
def test_what_the_release_began_in_32_bits_goes_on_in_them(tmp_path):
    """Commit 4bef644 made these files, by the same calls with less work."""
    data, problem = (
        shutil.copytree(ROOT / "tests/data/fit_in_32_bits", tmp_path / "old"),
        im.Problem(DECAY, BOX, (T, Y)),
    )
    found = im.minimize(problem, LOCAL, key=0, max_evals=200, state=im.load_state(data / "search.npz"))
    assert found.x.dtype == np.float32 and found.success
    assert_best(found.x, 1e-3)
    with pytest.warns(UserWarning, match="other library versions"):
        assert study(problem, LOCAL, runs=4, max_evals=30, checkpoint=data / "study").x.dtype == np.float32
    with pytest.warns(UserWarning, match="other library versions|hides the finest"):
        methods = {"old": LOCAL, "new": im.SolisWets()}
        done = im.benchmark({"d": (problem, 0.0357)}, methods, key=0, max_evals=30, runs=2, checkpoint=data / "suite")
    assert done["d", "old"].x.dtype == done["d", "new"].x.dtype == np.float32


def shifted_model(p, t, y):
    return p["level"] * jnp.exp(-(t - t[0]) * p["rate"]) - y


RELABELLED = im.sum_of_squares(shifted_model)


@pytest.mark.thorough
@given(
    shift=st.sampled_from([0, 3, 1e5, 1.7e9, 1.7e12]),
    stretch=st.sampled_from([1, 2, 12]),
    scale=st.integers(-30, 30).map(lambda power: 10.0**power),
    kind=st.sampled_from(["f8", ">f8", "i8", "u8", "i4", "u1", "i2", "f4"]),
    order=st.permutations(range(1, 20)),
    is_series=st.booleans(),
)
def test_shifting_scaling_retyping_and_relabelling_change_only_what_they_must(
    shift, stretch, scale, kind, order, is_series
):
    import pandas

    order, exact = [0, *order], shift + stretch * T
    with np.errstate(invalid="ignore"):
        t = exact.astype(kind) if np.array_equal(exact.astype(kind), exact) else exact
    t, y = t[order], scale * Y[order]
    args = (pandas.Series(t, order), pandas.Series(y, order)) if is_series and t.dtype.isnative else (t, y)
    problem = im.Problem(RELABELLED, im.Box(0, {"rate": 2 / stretch, "level": 10 * scale}), args)
    x = solve(problem, x0={"level": scale, "rate": 1 / stretch}).x
    errors = im.standard_errors(problem, x)
    assert_best([x["level"] / scale, x["rate"] * stretch], 1e-6)
    np.testing.assert_allclose([errors["level"] / scale, errors["rate"] * stretch], ERRORS, rtol=1e-5)
