"""Data as people hold it gives what clean arrays give, or a message with a cure that works."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize
from support import study, thorough

import infimum as im

T, LOCAL, BOX = np.arange(20.0), im.LevenbergMarquardt(), im.Box([0, 0], [10, 2])
Y = 3 * np.exp(-0.2 * T) + 0.05 * np.random.default_rng(0).normal(size=20)
BEST = optimize.curve_fit(lambda t, a, b: a * np.exp(-t * b), T, Y, [3, 0.2])[0]


def decay(p, t, y):
    return p[0] * jnp.exp(-t * p[1]) - y


def on_host(p, t, y):
    return p[0] * np.exp(-t * p[1]) - y


def problem_of(model, *args):
    return im.Problem(im.sum_of_squares(model), BOX, args)


def fitted(problem):
    return im.minimize(problem, LOCAL, key=0, max_evals=200, x0=[1.0, 1.0]).x


def assert_fits(model, *args):
    np.testing.assert_allclose(fitted(problem_of(model, *args)), BEST, rtol=1e-5)


@pytest.mark.parametrize("model", [decay, thorough(im.on_host(on_host))])
@pytest.mark.parametrize(
    "held",
    [
        lambda t: t.astype("u1"),
        lambda t: t.astype(">f8"),
        thorough(lambda t: t.astype(">i2")),
        thorough(lambda t: t.astype(np.longdouble)),
        thorough(lambda t: pd.Series(t, dtype="uint16")),
        thorough(lambda t: pd.Series(t, dtype="Float64")),
    ],
)
def test_a_column_of_any_type(model, held):
    assert_fits(model, held(T), Y)


@pytest.mark.thorough
@pytest.mark.parametrize("xp", [np, jnp])
def test_the_square_of_a_narrow_integer_does_not_wrap(xp):
    def model(p, v):
        return p[0] + p[1] * v**2 / 1e4 - (2 + 0.5 * (speeds / 100) ** 2)

    speeds = np.arange(10, 301, 10)
    problem = problem_of(im.on_host(model) if xp is np else model, speeds.astype("i2"))
    np.testing.assert_allclose(fitted(problem), [2, 0.5])


@pytest.mark.thorough
def test_a_host_function_that_needs_its_narrow_integers_gets_them():
    def model(p, t):
        assert t.dtype == np.uint8
        return on_host(p, t.astype(float), Y)

    assert_fits(im.on_host(model), T.astype("u1"))


@pytest.mark.parametrize(
    ("model", "more"),
    [
        (lambda p, df: decay(p, df.t, df["y"]), {}),
        (lambda p, df: decay(p, df["t"].values, df["y"].to_numpy()), {"site": "north"}),
        thorough(lambda p, df: decay(p, df.t, df["y"]), {"site": "north"}),
        thorough(lambda p, df: decay(p, df[:, 0], df[:, 1]) * df[:, 2], {"is_good": True}),
        thorough(lambda p, df: decay(jnp.array([p[0], p[df.group[0]]]), *df[["t", "y"]].T), {"group": 1}),
    ],
)
def test_a_frame_is_read_by_column_or_as_a_matrix_and_again_after_an_edit(model, more):
    frame = pd.DataFrame({"t": T.astype("u1"), "y": Y} | more)
    problem = problem_of(model, frame)
    np.testing.assert_allclose(fitted(problem), BEST, rtol=1e-5)
    frame["y"] *= 2
    np.testing.assert_allclose(fitted(problem), BEST * [2, 1], rtol=1e-5)


@pytest.mark.thorough
def test_a_fits_file(tmp_path):
    from astropy.io import fits
    from astropy.table import Table

    Table({"t": T.astype("u2"), "y": Y}).write(tmp_path / "decay.fits")
    for table in fits.getdata(tmp_path / "decay.fits", memmap=False), Table.read(tmp_path / "decay.fits", memmap=False):
        assert_fits(decay, table["t"], table["y"])
        assert_fits(lambda p, table: decay(p, table["t"], table["y"]), table)
        assert_fits(im.on_host(lambda p, table: on_host(p, table["t"], table["y"])), table)


@pytest.mark.thorough
def test_a_record_array_is_widened_and_a_frames_large_integers_keep_their_digits():
    assert_fits(lambda p, table: decay(p, table.t, table.y), np.rec.fromarrays([T.astype("u1"), Y], names="t,y"))
    frame = pd.DataFrame({"t": 17 * 10**17 + np.arange(20), "y": Y})
    assert_fits(lambda p, df: decay(p, df.t - df.t[0], df.y), frame)


@pytest.mark.thorough
def test_a_per_run_takes_the_same_and_follows_an_edit():
    frame = pd.DataFrame([Y, 2 * Y], dtype="Float64")
    for rows in np.array([Y, 2 * Y], ">f8"), frame:
        many = problem_of(decay).replace(args=(T.astype("u1"), im.PerRun(rows)))
        x = study(many, LOCAL, max_evals=200, x0=[1.0, 1.0]).x
        np.testing.assert_allclose(x, [BEST, BEST * [2, 1]], rtol=1e-5)
        np.testing.assert_allclose(im.standard_errors(many, x)[0], [0.03335, 0.003526], rtol=1e-3)
    frame *= 1.5
    assert study(many, LOCAL, max_evals=200, x0=[1.0, 1.0]).x[1, 0] == pytest.approx(3 * BEST[0])


@pytest.mark.parametrize("t", [T.astype("m8[s]"), pd.Series(pd.date_range("2020", periods=20, freq="s", tz="UTC"))])
def test_dates_are_refused_with_a_cure_that_works(t):
    with pytest.raises(TypeError, match=r"dates.*\(t - t.min\(\)\) / np.timedelta64\(1, \"s\"\)"):
        fitted(problem_of(decay, t, Y))
    assert_fits(decay, (t - t.min()) / np.timedelta64(1, "s"), Y)


def test_a_method_of_pandas_is_refused_with_the_cure():
    with pytest.raises(TypeError, match=r"leave out \.values"):
        fitted(problem_of(lambda p, df: decay(p, df.t.values, df.y.values), pd.DataFrame({"t": T, "y": Y})))


@pytest.mark.thorough
@pytest.mark.parametrize(
    "fun",
    [
        im.sum_of_squares(decay),
        im.sum_of_squares(im.on_host(on_host)),
        im.negative_log_likelihood(lambda p, t, y: jnp.sum(decay(p, t, y) ** 2)),
    ],
)
def test_a_column_against_a_row_is_named(fun):
    with pytest.raises(UserWarning, match=r"\(20, 1\).*\(20,\).*ravel"):
        im.minimize(im.Problem(fun, BOX, (T, pd.DataFrame({"y": Y}).to_numpy())), key=0, max_evals=9)


def test_a_kernel_of_a_column_is_not():
    def process(p, t, y):
        kernel = p[0] * jnp.exp(-p[1] * (t - t.T) ** 2) + jnp.eye(20)
        return y @ jnp.linalg.solve(kernel, y)

    im.PureRandomSearch().bind(im.Problem(im.negative_log_likelihood(process), BOX, (T[:, None], Y)))


def test_series_in_different_orders_are_named():
    with pytest.warns(UserWarning, match="reindex"):
        problem_of(decay, pd.Series(T, T + 1), pd.Series(Y, T + 1)[::-1])
    with pytest.warns(UserWarning, match="reindex"):
        problem_of(decay, pd.Series(T), pd.Series(Y).sort_values())


def test_bounds_and_starts_are_matched_by_label():
    box = im.Box(pd.Series({"a": 0, "b": 1}), pd.Series({"b": 100, "a": 2}), log=pd.Series({"b": True, "a": False}))
    assert box.upper.tolist() == [2, 100] and box.checked(pd.Series({"b": 50, "a": 1})).tolist() == [1, 50]
    with pytest.raises(ValueError, match="labels"):
        im.Box(pd.Series({"a": 0, "b": 1}), pd.Series({"a": 2, "c": 2}))


def test_other_labels_and_columns_in_another_order_are_named():
    with pytest.warns(UserWarning, match="one has 3 the other has 2"):
        problem_of(decay, pd.Series(T).drop(2), pd.Series(Y).drop(15))
    with pytest.warns(UserWarning, match="one has a the other has b"):
        problem_of(decay, pd.DataFrame({"a": Y, "b": Y}), pd.DataFrame({"b": T, "a": T}))


FRAME = pd.DataFrame({"t": T, "y": Y})


@pytest.mark.parametrize(
    ("model", "data"),
    [
        (lambda p, df: decay(p, df[0], df[1]), pd.DataFrame(np.c_[T, Y])),
        (lambda p, c: decay(p, T, Y) * c[1], pd.Series({1: 2.0, 2: 3.0})),
        (lambda p, df: (df - df.mean()) @ p - Y, FRAME),
        (lambda p, t: decay(p, t / t.std(), Y), FRAME.t),
        (lambda p, df: decay(p, T, df.mean(axis=1)), FRAME.replace({"t": {3: np.nan}})),
    ],
)
def test_a_step_that_means_another_thing_to_pandas_is_named(model, data):
    with pytest.warns(UserWarning, match="on your pandas objects.*to_numpy"):
        LOCAL.bind(problem_of(model, data))
    LOCAL.bind(problem_of(model, data.to_numpy()))


@pytest.mark.thorough
def test_lists_of_numbers():
    assert_fits(decay, list(T), Y.tolist())


@pytest.mark.thorough
def test_a_polytope_matches_its_inputs_by_label():
    lower, upper = pd.Series({"a": 0, "b": 1, "c": 2}), pd.Series({"c": 3, "b": 2, "a": 1})
    rows = pd.DataFrame({"c": [1, 0], "a": [1, 0], "b": [0, 1]}, ["sum", "b"])
    domain = im.Polytope(A_eq=rows, b_eq=pd.Series({"b": 1.5, "sum": 2.25}), lower=lower, upper=upper)
    a, b, c = np.transpose(im.sample(domain, 0, 50))
    np.testing.assert_allclose([a + c, b], [[2.25] * 50, [1.5] * 50], rtol=1e-5)
    assert 0.2 < a.max() <= 0.2501 and domain.layout.paths() == ["a", "b", "c"]


@pytest.mark.thorough
def test_the_labels_of_a_per_run_are_checked_and_those_of_x_matched():
    lower, rows = pd.Series({"a": 0, "k": 0}), pd.DataFrame([Y, Y], ["w1", "w2"])
    many = im.Problem(im.sum_of_squares(decay), im.Box(lower, 10), (T, im.PerRun(rows)))
    assert many.args[0] is T
    errors = im.standard_errors(many, pd.DataFrame({"k": [BEST[1]] * 2, "a": BEST[0]}))
    np.testing.assert_allclose(errors[0], [0.03335, 0.003526], rtol=1e-3)
    upper = im.PerRun(pd.DataFrame({"k": [2, 2], "a": 10}))
    for other in many.replace(domain=im.Box(lower, upper)), many.replace(args=(im.PerRun(rows[::-1]), im.PerRun(rows))):
        with pytest.raises(UserWarning, match="share labels"):
            study(other, LOCAL, max_evals=9)


DOSES = pd.DataFrame({"z": np.float32([0.05, 0.1, 0.1, 0.2, 0.3]), "y": [1.0, 2, 3, 10, 12]})


def solved(residuals, *args, **options):
    problem = im.Problem(im.sum_of_squares(residuals, **options), im.Box([-20, -20], 20), args)
    return im.minimize(problem, key=0, max_evals=300).x


@pytest.mark.thorough
def test_a_float32_that_ties_with_a_threshold_stays_on_its_side():
    x = solved(lambda p, table: jnp.where(table.z <= 0.1, p[0], p[1]) - table.y, DOSES)
    np.testing.assert_allclose(x, [2, 11], 1e-6)


@pytest.mark.thorough
def test_a_mask_follows_the_rows_that_a_host_model_sorts():
    model = im.on_host(lambda p, table: p.sum() - table.y.sort_values(ascending=False))
    x = solved(model, DOSES, where=lambda table: table.y < 5)
    assert x.sum() == pytest.approx(2)


def test_a_guard_that_cannot_tie_leaves_a_float16_widened(x64):
    guarded = im.sum_of_squares(lambda p, t: jnp.where(t > 0, t * t, 0) - p)
    assert guarded(0.0, np.float16([300])) == 300.0**4


@pytest.mark.thorough
def test_the_masks_of_astropy_are_not_dropped():
    from astropy.table import QTable
    from astropy.utils.masked import Masked

    y = Masked(np.array([1.0, 3, 0]), mask=[False, False, True])
    with pytest.raises(ValueError, match="masked array"):
        solved(lambda p, y: p.sum() - y, y)
    x = solved(lambda p, q: p.sum() - jnp.asarray(q["y"]), QTable({"y": y}), where=lambda q: ~np.isnan(q["y"]))
    assert x.sum() == pytest.approx(2)


def test_a_host_model_with_no_residuals_is_refused():
    with pytest.raises(ValueError, match="at least one number"):
        solved(im.on_host(lambda p: np.zeros(0)))


def test_a_tie_in_one_array_leaves_the_others_widened(x64):
    model = im.sum_of_squares(lambda p, t, z: jnp.where(abs(z[0]) <= 0.1, t * t, 0) - p)
    assert model(0.0, np.float16([300]), np.float32([0.1])) == 300.0**4


def test_a_host_mask_follows_the_columns_too():
    table = pd.DataFrame({"b": [1.0, 9.0], "a": [2.0, 3.0]})
    model = im.sum_of_squares(im.on_host(lambda p, table: table - p), where=lambda table: (table < 5)[["a", "b"]])
    assert model(0.0, table) == 14


@pytest.mark.thorough
def test_many_fits_leave_out_a_failed_run_and_name_rows_in_another_order():
    rows, model = np.array([[1.0, 2, 3], [1, np.nan, 3], [np.nan, 2, 3]]), im.sum_of_squares(lambda p, y: p - y)
    fit = im.fit_summary(im.Problem(model, im.Box([0], [9]), (im.PerRun(rows),)), [[2.0], [7.0], [8.0]])
    np.testing.assert_array_equal(fit.to_pandas()["value"], [2, np.nan, np.nan])
    series = pd.Series(rows[0])
    with pytest.warns(UserWarning, match="share labels"):
        im.standard_errors(im.Problem(model, im.Box([0], [9]), (im.PerRun([series, series[::-1]]),)), [[2.0], [2.0]])
