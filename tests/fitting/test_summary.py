"""The report of a fit, against lmfit, statsmodels and iminuit."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from support import assert_share, study

import infimum as im

T, BOX = np.arange(20.0), im.Box(0, {"rate": 2, "level": 10})
Y = 3 * np.exp(-0.2 * T) + 0.05 * np.random.default_rng(0).normal(size=20)
DESIGN = np.vander(np.linspace(-1, 1, 14), 4)
LINEAR = im.Box(-9, np.full(4, 9))


def curve(p, t, xp=jnp):
    return p["level"] * xp.exp(-p["rate"] * t)


DECAY = im.sum_of_squares(lambda p, y: curve(p, T) - y)


def assert_table(summary, *columns, rtol=1e-5):
    table = summary.to_pandas()
    assert list(table) == ["value", "stderr", "lower", "upper"]
    np.testing.assert_allclose(table.to_numpy().T[: len(columns)], columns, rtol=rtol)


@pytest.mark.parametrize("fun", [DECAY, im.sum_of_squares(im.on_host(lambda p, y: curve(p, T, np) - y))])
def test_least_squares_agrees_with_lmfit(fun):
    import lmfit

    peer = lmfit.Model(lambda t, level, rate: level * np.exp(-rate * t)).fit(Y, t=T, level=3, rate=0.2)
    fit = im.fit_summary(im.Problem(fun, BOX, (Y,)), peer.best_values)
    assert list(fit.to_pandas().index) == list(fit.correlation) == ["level", "rate"]
    assert_table(fit, list(peer.best_values.values()), [p.stderr for p in peer.params.values()])
    np.testing.assert_allclose([fit.chi2, fit.dof, fit.aic], [peer.chisqr, peer.nfree, peer.aic])
    assert fit.correlation.loc["rate", "level"] == pytest.approx(peer.params["rate"].correl["level"], rel=1e-5)
    for xp in jnp, np:
        band = fit.propagate(lambda p, xp=xp: curve(p, T, xp))
        np.testing.assert_allclose(band.upper - band.value, peer.eval_uncertainty(sigma=0.95), rtol=1e-3)
    for text in repr(fit), fit._repr_html_():
        assert all(word in text for word in ("level", "3.0257", "0.033", "χ²", "AIC", "+0.63", "Converged"))


@pytest.mark.thorough
def test_a_linear_fit_agrees_with_statsmodels():
    import statsmodels.api as sm

    y = DESIGN @ [1, 2, 3, 4] + np.random.default_rng(1).normal(size=14)
    peer = sm.OLS(y, DESIGN).fit()
    fit = im.fit_summary(im.Problem(im.sum_of_squares(lambda p: DESIGN @ p - y), LINEAR), peer.params, level=0.9)
    assert_table(fit, peer.params, peer.bse, *peer.conf_int(0.1).T, rtol=1e-9)
    found, test = fit.propagate(lambda p: p[0] + 4 * p[2]), peer.t_test([1, 0, 4, 0])
    np.testing.assert_allclose(found, [test.effect[0], test.sd[0, 0], *test.conf_int(0.1)[0]], rtol=1e-9)


@pytest.mark.thorough
def test_a_robust_fit_agrees_with_statsmodels():
    import statsmodels.api as sm

    y = DESIGN @ [1, 2, 3, 4] + np.random.default_rng(1).standard_t(2, 14)
    peer = sm.RLM(y, DESIGN, sm.robust.norms.HuberT()).fit(cov="H2", tol=1e-14, maxiter=500)
    fun = im.sum_of_squares(lambda p: DESIGN @ p - y, loss="huber", scale=1.345 * peer.scale)
    fit = im.fit_summary(im.Problem(fun, LINEAR), peer.params)
    assert_table(fit, peer.params, peer.bse)
    assert fit.chi2 is fit.aic is None and fit.dof == 10 and "Converged" in repr(fit)


@pytest.mark.thorough
def test_a_likelihood_and_known_deviations_agree_with_iminuit():
    from iminuit import Minuit, cost
    from scipy import stats

    data = np.random.default_rng(2).gamma(3, 2, 200)
    peer = Minuit(cost.UnbinnedNLL(data, lambda x, a, b: stats.gamma.pdf(x, a, scale=b)), 3, 2).migrad().hesse()
    fun = im.negative_log_likelihood(lambda p: -jnp.sum(jax.scipy.stats.gamma.logpdf(data, p[0], scale=p[1])))
    fit = im.fit_summary(im.Problem(fun, im.Box([0.1, 0.1], 9)), list(peer.values))
    assert_table(fit, peer.values, peer.errors, rtol=2e-3)
    assert fit.aic == pytest.approx(peer.fval + 4) and fit.chi2 is fit.dof is None
    np.testing.assert_allclose(fit.correlation, peer.covariance.correlation(), rtol=1e-3)

    peer = Minuit(cost.LeastSquares(T, Y, 0.05, lambda t, a, b: a + b * t), 1, 0).migrad().hesse()
    problem = im.Problem(im.sum_of_squares(lambda p: (p[0] + p[1] * T - Y) / 0.05), im.Box([-9, -9], 9))
    fit = im.fit_summary(problem, list(peer.values), absolute_sigma=True)
    assert_table(fit, peer.values, peer.errors, np.array(peer.values) - 1.959964 * np.array(peer.errors), rtol=1e-4)
    np.testing.assert_allclose([fit.chi2, fit.dof, fit.aic], [peer.fval, peer.ndof, peer.fval + 4])


@pytest.mark.thorough
def test_many_fits_are_one_table_and_the_band_covers_at_its_level():
    truth, rng = {"level": 3, "rate": 0.2}, np.random.default_rng(3)
    t = T[:6]  # So few that the normal quantile in place of Student's would cover 82%.
    rows = curve(truth, t, np) + 0.02 * rng.normal(size=(4000, 6))
    many = im.Problem(im.sum_of_squares(lambda p, y: curve(p, t) - y), BOX, (im.PerRun(rows),))
    fit = im.fit_summary(many, study(many, im.LevenbergMarquardt(), max_evals=60, x0=truth).x, level=0.9)
    band, table = fit.propagate(lambda p: curve(p, T)), fit.to_pandas()
    assert_share((band.lower <= curve(truth, T, np)) & (curve(truth, T, np) <= band.upper), 0.9)
    assert table.index.names == ["run", "parameter"] and fit.chi2.shape == (4000,) and "4,000 fits" in repr(fit)
    one = im.fit_summary(im.Problem(many.fun, BOX, (rows[7],)), table.loc[7, "value"].to_dict(), level=0.9)
    pd.testing.assert_frame_equal(table.loc[7], one.to_pandas())
    pd.testing.assert_frame_equal(fit.correlation.loc[7], one.correlation)


@pytest.mark.thorough
def test_what_has_no_error_is_said_in_words():
    def model(p):
        return p["a"] * p["b"] * jnp.exp(-p["peak"]["width"][1] * T) + p["floor"] + p["peak"]["width"][0] - Y

    lower, upper = {"a": 1, "b": 1, "floor": 0.1, "peak": {"width": [0, 0]}}, {"a": 9, "b": 9, "floor": 1}
    problem = im.Problem(im.sum_of_squares(model), im.Box(lower, upper | {"peak": {"width": [0, 1]}}))
    fit = im.fit_summary(problem, {"a": 2, "b": 2.968635 / 2, "floor": 0.1, "peak": {"width": [0, 0.225199]}})
    assert list(fit.notes.index) == ["a", "b", "floor", "peak.width[0]", "peak.width[1]"]
    assert [note[:10] for note in fit.notes] == ["undetermin", "undetermin", "at a bound", "fixed", ""]
    assert all(note in repr(fit) for note in fit.notes)
    errors = fit.propagate(lambda p: jnp.array([p["a"] * p["b"], p["a"], p["floor"]])).stderr
    np.testing.assert_allclose(errors, [0.056685, np.inf, np.nan], rtol=1e-4)


@pytest.mark.parametrize("fun", [DECAY, im.sum_of_squares(im.on_host(lambda p, y: curve(p, T, np) - y))])
def test_a_point_that_is_not_the_minimum_is_said_to_be_so(fun):
    problem = im.Problem(fun, BOX, (Y,))
    assert "Not converged" in repr(im.fit_summary(problem, {"level": 3.0257, "rate": 0.206}))
    assert "Converged" in repr(im.fit_summary(problem, {"level": 3.0257, "rate": 0.2036}))
    with pytest.raises(TypeError, match="covariance"):
        jax.jit(lambda x: im.fit_summary(problem, x))(BOX.upper)


@pytest.mark.thorough
@pytest.mark.parametrize("xp", [jnp, np])
def test_a_laplace_location_is_at_a_kink(xp):
    from scipy import optimize

    data = np.random.default_rng(0).laplace(2, 1, 101)
    centre, width = np.median(data), np.mean(np.abs(data - np.median(data)))

    def laplace(p):
        return xp.sum(xp.abs(data - p[0]) / p[1] + xp.log(2 * p[1]))

    problem = im.Problem(
        im.negative_log_likelihood(im.on_host(laplace) if xp is np else laplace), im.Box([-9, 0.01], 9)
    )
    x = [centre + 1e-9, width]
    with pytest.warns(UserWarning, match=r"x\[0\] is at a kink"):
        np.testing.assert_allclose(im.standard_errors(problem, x), [np.nan, width / 101**0.5], rtol=1e-3)
    assert "kink" in im.fit_summary(problem, x).notes["x[0]"]
    profiles = lambda m: 101 * np.log(np.mean(np.abs(data - m)) / width), lambda b: laplace([centre, b]) - laplace(x)
    ends = [
        [optimize.brentq(lambda v, f=f: f(v) - 1.92073, far, at) for f, at in zip(profiles, x, strict=True)]
        for far in (0.1, 9)
    ]
    np.testing.assert_allclose(im.profile_intervals(problem, x, key=0), ends, atol=3e-3)


@pytest.mark.thorough
def test_the_position_of_a_step_has_an_interval():
    s = np.linspace(0, 10, 101)
    y = (s > 4.03) + 0.4 * np.random.default_rng(0).normal(size=101)
    problem, x = (
        im.Problem(im.sum_of_squares(lambda p: p[1] * (s > p[0]) - y), im.Box([0, 0], [10, 5])),
        [4.05, y[41:].mean()],
    )
    with pytest.warns(UserWarning, match="kink or a jump"):
        assert np.isnan(im.standard_errors(problem, x)).tolist() == [True, False]
    sums = np.array([y @ y - y[k:].sum() ** 2 / (101 - k) for k in range(1, 101)])
    low = np.flatnonzero(sums <= sums.min() * (1 + 1.984**2 / 99))
    np.testing.assert_allclose(
        np.array(im.profile_intervals(problem, x, key=0))[:, 0], s[[low[0], low[-1] + 1]], atol=1e-3
    )


def test_a_measurement_prints_as_far_as_its_error():
    assert repr(im.inference.mean(1.7e9 + np.array([0.3, 0.7]))) == "1700000000.5 ± 0.2"


def test_residuals_of_no_weight_point_to_where():
    sigma = np.where(T < 8, 1, np.inf)
    problem = im.Problem(im.sum_of_squares(lambda p, y: (curve(p, T) - y) / sigma), BOX, (Y,))
    with pytest.warns(UserWarning, match="where="):
        im.standard_errors(problem, {"level": 3.0, "rate": 0.2})


def test_the_figure_has_the_data_the_curve_its_band_and_the_residuals():
    import matplotlib.pyplot as plt

    x = {"level": 3.0257, "rate": 0.2035}
    ax = im.plot.fit(im.fit_summary(im.Problem(DECAY, BOX, (Y,)), x), curve, T, pd.Series(Y, name="counts"), sigma=0.05)
    grid, fitted = ax.lines[-1].get_data()
    np.testing.assert_allclose(fitted, curve(x, grid, np))
    np.testing.assert_allclose(ax.child_axes[0].lines[-1].get_ydata(), (Y - curve(x, T, np)) / 0.05)
    assert ax.get_ylabel() == "counts" and set(ax.get_legend_handles_labels()[1]) == {"data", "fit", "95% band"}
    plt.close(ax.figure)


@pytest.mark.thorough
def test_a_fit_beside_a_large_offset_is_found_and_judged():
    offset = 9192631770.0
    fun = im.sum_of_squares(lambda p, y: p[0] + p[1] * jnp.exp(-T * p[2]) - y)
    near, far = (im.Problem(fun, im.Box([at - 50, 0, 0], [at + 50, 10, 2]), (at + Y,)) for at in (0, offset))
    best = im.fit_summary(near, im.minimize(near, key=0, max_evals=2000).x).to_pandas()
    for key in range(5):
        x = im.minimize(far, key=key, max_evals=2000).x
        np.testing.assert_allclose((x - [offset, 0, 0] - best.value) / best.stderr, 0, atol=0.2)
    assert "Converged" in repr(im.fit_summary(far, x))
    assert "Not converged" in repr(im.fit_summary(far, x + 2 * best.stderr.to_numpy()))


@pytest.mark.thorough
@pytest.mark.parametrize("counts", [1e2, 1e9])
def test_a_host_likelihood_that_is_tabulated_or_noisy_has_fishers_errors(counts):
    from scipy import stats

    grid, s = np.linspace(-8, 8, 2001), np.linspace(-4, 4, 41)

    def mean(p, is_tabulated=False):
        shape = np.interp(s - p[1], grid, np.exp(-(grid**2) / 2)) if is_tabulated else np.exp(-((s - p[1]) ** 2) / 2)
        return counts * (p[0] * shape + 0.1)

    fun = im.negative_log_likelihood(im.on_host(lambda p, n: -stats.poisson.logpmf(n, mean(p, counts < 1e3)).sum()))
    for seed in range(8):
        problem = im.Problem(fun, im.Box([0.1, -1], [5, 1]), (np.random.default_rng(seed).poisson(mean([1, 0])),))
        x = np.array(im.minimize(problem, key=0, max_evals=600).x)
        slopes = np.array([(mean(x + h) - mean(x - h)) / 2e-6 for h in 1e-6 * np.eye(2)])
        fisher = np.diag(np.linalg.inv(slopes / mean(x) @ slopes.T)) ** 0.5
        np.testing.assert_allclose(im.standard_errors(problem, x), fisher, rtol=0.06)
