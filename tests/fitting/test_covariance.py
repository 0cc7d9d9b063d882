"""Covariances and standard errors, against closed forms, SciPy, iminuit and NIST."""

import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats
from support import assert_share, thorough

import infimum as im

T = np.linspace(0, 4, 30)
NOISE = np.random.default_rng(0).normal(size=30)
Y = 3 * np.exp(-0.8 * T) + 0.5 + 0.05 * NOISE
DESIGN = np.stack([T**0, T, T**2], axis=1)
WIDE = im.Box(np.full(3, -20), 20)


def decay(p, y, xp=jnp):
    return p[0] * xp.exp(-p[1] * T) + p[2] - y


def host_decay(p, y):
    return decay(p, y, np)


def scipy_fit(y=Y, **options):
    return optimize.curve_fit(lambda _, *p: host_decay(p, 0), T, y, [3, 1, 0.5], **options)


def linear_fit(design, y):
    best, (total,) = np.linalg.lstsq(design, y)[:2]
    return best, total / (len(y) - len(best)) * np.linalg.inv(design.T @ design)


def roots(matrix):
    return np.diag(matrix) ** 0.5


def squares(function, is_host, **options):
    return im.sum_of_squares(im.on_host(function) if is_host else function, **options)


@pytest.mark.parametrize("is_host", [False, True])
def test_the_covariance_is_curve_fits(is_host):
    problem = im.Problem(squares(host_decay if is_host else decay, is_host), WIDE, (Y,))
    for absolute in (False, True):
        best, expected = scipy_fit(absolute_sigma=absolute)
        np.testing.assert_allclose(im.covariance(problem, best, absolute_sigma=absolute), expected, rtol=1e-3)


def test_nists_certified_errors(x64):
    """BoxBOD, from NIST's Statistical Reference Datasets (Box, Hunter and Hunter 1978)."""
    t, y = np.array([1, 2, 3, 5, 7, 10.0]), np.array([109, 149, 149, 191, 213, 224.0])
    problem = im.Problem(im.sum_of_squares(lambda b: b[0] * (1 - jnp.exp(-b[1] * t)) - y), im.Box([0, 0], np.inf))
    errors = im.standard_errors(problem, [2.1380940889e2, 5.4723748542e-1])
    np.testing.assert_allclose(errors, [1.2354515176e1, 1.0455993237e-1], rtol=1e-8)


@pytest.mark.parametrize("how", ["alone", thorough("vmap"), thorough("rows")])
def test_a_hill_curve_with_a_dose_of_zero(how):
    doses = np.array([0, 0.1, 0.3, 1, 3, 10, 30, 100])

    def hill(c, top, half, slope):
        return top * (c / half) ** slope / (1 + (c / half) ** slope)

    ys = np.array([hill(doses, 10, 2, slope) + 0.2 * NOISE[:8] for slope in (0.7, 1.5)])
    xs, expected = map(np.array, zip(*(optimize.curve_fit(hill, doses, y, [10, 2, 1]) for y in ys), strict=True))
    fit, box = im.sum_of_squares(lambda p, y: hill(doses, *p) - y), im.Box([0, 0.01, 0.1], [50, 100, 5])

    def errors(y, x):
        return im.standard_errors(im.Problem(fit, box, (y,)), x)

    calls = {"alone": lambda *a: list(map(errors, *a)), "vmap": jax.jit(jax.vmap(errors))}
    found = calls[how](ys, xs) if how in calls else errors(im.PerRun(ys), xs)
    np.testing.assert_allclose(found, list(map(roots, expected)), rtol=2e-3)


def test_a_small_parameter_beside_a_large_constant():
    problem = im.Problem(squares(lambda p, y: 100 + p[0] + p[1] * T - y, True), im.Box([-1, -1], [1, 1]), (Y,))
    best, expected = linear_fit(DESIGN[:, :2], 0.1 * NOISE)
    for a in (1e-3, 1e-4, 1e-12, 0, *np.geomspace(1e-5, 0.5, 150)):
        y = 100 + 0.1 * NOISE + a - best[0]
        np.testing.assert_allclose(im.standard_errors(problem.replace(args=(y,)), [a, best[1]]), roots(expected), 1e-3)


@pytest.mark.thorough
def test_a_narrow_peak_far_from_zero():
    def peak(t, centre):
        return np.exp(-((t - centre) ** 2))

    t, y = 3000 + T, peak(T, 2) + 0.05 * NOISE
    (best,), expected = optimize.curve_fit(peak, T, y, [2])
    problem = im.Problem(squares(lambda centre: peak(t, centre) - y, True), im.Box(0, 1e4))
    np.testing.assert_allclose(im.covariance(problem, 3000 + best), expected, rtol=2e-3)


@pytest.mark.parametrize("is_host", [False, thorough(True)])
def test_errors_scale_with_the_data(is_host):
    fit, (best, expected) = squares(host_decay if is_host else decay, is_host), scipy_fit()
    for unit in (1e-19, 1e-28, 1e25):
        units = np.array([unit, 1, unit])
        problem = im.Problem(fit, im.Box(-20 * units, 20 * units), (Y * unit,))
        np.testing.assert_allclose(im.standard_errors(problem, best * units), roots(expected) * units, rtol=1e-3)
        assert not np.any(np.diag(im.covariance(problem, best * units)) == 0)


@pytest.mark.parametrize("is_host", [False, thorough(True)])
def test_padding_is_not_data(is_host):
    fit = squares(lambda p, t, y: p[0] + p[1] * t - y, is_host, where=lambda t, y: t == t)
    best, expected = linear_fit(DESIGN[:8, :2], Y[:8])
    for count in (8, 2):
        args = tuple(np.pad(a[:count], (0, 60 - count), constant_values=np.nan) for a in (T, Y))
        errors = im.standard_errors(im.Problem(fit, im.Box([-9, -9], [9, 9]), args), best)
        np.testing.assert_allclose(errors, roots(expected) if count == 8 else np.inf, rtol=1e-3)


def test_two_points_need_known_deviations():
    fit = im.sum_of_squares(lambda p: (p[0] + p[1] * np.array([0, 1]) - np.array([1, 3])) / np.array([0.1, 0.2]))
    problem = im.Problem(fit, im.Box([-9, -9], [9, 9]))
    np.testing.assert_allclose(im.standard_errors(problem, [1, 2], absolute_sigma=True), [0.1, 0.05**0.5], rtol=1e-5)
    with pytest.raises(ValueError, match="absolute_sigma=True"):
        im.standard_errors(problem, [1, 2])


@pytest.mark.parametrize("kind", ["squares", thorough("host"), thorough("likelihood")])
def test_a_flat_direction_touches_only_its_own_parameters(kind):
    def residuals(p):
        return p[0] + 1e-3 * p[1] + p[2] * T - Y

    best, expected = linear_fit(DESIGN[:, :2], Y)
    likelihood = im.negative_log_likelihood(lambda p: jnp.sum(residuals(p) ** 2) / 2)
    problem = im.Problem(
        likelihood if kind == "likelihood" else squares(residuals, kind == "host"), im.Box([-9] * 4, 9)
    )
    slope = roots(np.linalg.inv(DESIGN[:, :2].T @ DESIGN[:, :2]) if kind == "likelihood" else expected)[1]
    errors = im.standard_errors(problem, [best[0] - 1e-3, 1, best[1], 0.3])
    np.testing.assert_allclose(errors, [np.inf, np.inf, slope, np.inf], rtol=1e-3)


@pytest.mark.parametrize("is_host", [False, thorough(True)])
def test_each_kind_of_variable(is_host):
    def residuals(p):
        return p["log"] + p["angle"] * T + (p["pinned"] + p["whole"] + p["bounded"] - 3) * T**2 - y

    y = 2 + 0.5 * T + 0.1 * NOISE
    names = "log", "angle", "pinned", "whole", "bounded"
    best, expected = linear_fit(DESIGN[:, :2], y)
    lower, upper, x = (
        dict(zip(names, v, strict=True)) for v in ([0.01, -3, 1, 0, 0], [99, 3, 1, 5, 1], [*best, 1, 2, 0])
    )
    kinds = {
        kind: {n: n == name for n in names}
        for kind, name in (("log", "log"), ("periodic", "angle"), ("integer", "whole"))
    }
    errors = im.standard_errors(im.Problem(squares(residuals, is_host), im.Box(lower, upper, **kinds)), x)
    wanted = [*roots(expected) * (28 / 27) ** 0.5, 0, np.nan, np.nan]
    np.testing.assert_allclose([errors[name] for name in names], wanted, rtol=1e-3)


@pytest.mark.thorough
@pytest.mark.parametrize("is_host", [False, True])
def test_linear_constraints(is_host):
    y = DESIGN @ [0.2, 0.3, 0.5] + 0.05 * NOISE
    fit, rest = squares(lambda p: DESIGN @ p - y, is_host), np.array([[1, 0], [0, 1], [-1, -1]])
    best, expected = linear_fit(DESIGN @ rest, y - DESIGN[:, 2])
    x, expected = rest @ best + [0, 0, 1], rest @ expected @ rest.T
    cases = [
        (im.Polytope(A_eq=[[1, 1, 1]], b_eq=[1], lower=0), 1),
        (im.Region(im.Box([0] * 3, 1), equalities=lambda p: p.sum() - 1), 1),
        (im.Polytope([[1, 1, 1]], [1], lower=0), 28 / 27),
    ]
    for domain, factor in cases:
        np.testing.assert_allclose(im.covariance(im.Problem(fit, domain), x), factor * expected, rtol=5e-3)


@pytest.mark.thorough
@pytest.mark.parametrize("is_host", [False, True])
def test_a_likelihood_on_a_circle(is_host, x64):
    """The objective is linear, so all the curvature is the circle's."""
    f, x = lambda p: -15 * p[0] - 20 * p[1], np.array([0.6, 0.8])
    domains = [
        im.Region(im.Box([-2, -2], 2), equalities=lambda p: p @ p - 1),
        im.Surface(lambda u: jnp.array([jnp.cos(u), jnp.sin(u)]), im.Box(0, 3)),
        im.Ball([0, 0], 1),
    ]
    for domain in domains[: 2 if is_host else 3]:
        problem = im.Problem(im.negative_log_likelihood(im.on_host(f) if is_host else f), domain)
        np.testing.assert_allclose(im.standard_errors(problem, x), x[::-1] / 5, rtol=2e-3)


@pytest.mark.parametrize("is_host", [False, thorough(True)])
def test_a_likelihoods_covariance_is_hesses(is_host):
    from iminuit import Minuit

    counts = np.random.default_rng(1).poisson(30 * np.exp(-T) + 2)

    def poisson(p, xp=np):
        return xp.sum((mean := p[0] * xp.exp(-p[1] * T) + p[2]) - counts * xp.log(mean))

    peer = Minuit(lambda p: poisson(p), [30, 1, 2])
    peer.errordef, peer.tol, peer.strategy = Minuit.LIKELIHOOD, 1e-4, 2
    peer.migrad().hesse()
    fit = im.negative_log_likelihood(im.on_host(poisson) if is_host else lambda p: poisson(p, jnp))
    found = im.covariance(im.Problem(fit, im.Box([1, 0.01, 0], 99, log=[True, False, False])), np.array(peer.values))
    (a, _, c), fading = peer.values, np.exp(-peer.values[1] * T)
    slopes, ratios = np.array([fading, -a * T * fading, T**0]), counts / (a * fading + c)
    bends = np.array([[0 * T, -T, 0 * T], [-T, a * T**2, 0 * T], [0 * T] * 3]) * fading
    hessian = slopes * ratios / (a * fading + c) @ slopes.T + bends @ (1 - ratios)
    np.testing.assert_allclose(found, np.linalg.inv(hessian), rtol=2e-2 if is_host else 3e-4)
    np.testing.assert_allclose(roots(found), np.array(peer.errors), rtol=1e-2 if is_host else 3e-3)


def test_what_cannot_be_trusted_is_nan():
    problem = im.Problem(im.negative_log_likelihood(lambda p: p[0] ** 2 - p[1] ** 2 + jnp.log(p[2])), WIDE)
    for x in ([0, 0, 1], [0, 0, -1], [np.nan, 0, 1]):
        assert np.isnan(im.standard_errors(problem, x)).all()


@pytest.mark.parametrize("is_host", [False, thorough(True)])
def test_a_robust_fit_of_known_deviation_is_scipys(is_host):
    y = Y + 2 * (np.arange(30) % 7 == 3)
    best, expected = scipy_fit(y, method="trf", loss="soft_l1", f_scale=0.1, absolute_sigma=True)
    problem = im.Problem(squares(host_decay if is_host else decay, is_host, loss="soft_l1", scale=0.1), WIDE, (y,))
    np.testing.assert_allclose(im.covariance(problem, best, absolute_sigma=True), expected, rtol=2e-3)


@pytest.mark.thorough
@pytest.mark.parametrize("loss", ["huber", "cauchy"])
def test_a_robust_fits_errors_hold_their_level(loss):
    rng, t = np.random.default_rng(0), np.linspace(-1, 1, 100)
    ys = rng.normal(size=(2000, 100)) * np.where(rng.random((2000, 100)) < 0.1, 20, 1)
    fit = im.sum_of_squares(lambda p, y: p[0] + p[1] * t - y, loss=loss, scale=1.5)
    problem = im.Problem(fit, im.Box([-9, -9], 9), (im.PerRun(ys),))
    x = im.study(problem, im.LevenbergMarquardt(), key=0, max_evals=90, x0=[0.5, 0.5], progress=False).x
    assert_share(np.abs(x) < stats.t.ppf(0.975, 98) * im.standard_errors(problem, x), 0.95)


@pytest.mark.thorough
def test_a_row_for_each_run_in_little_memory():
    runs = 200_000
    sizes = np.linspace(0.5, 2, runs)
    best, expected = linear_fit(DESIGN[:, :2], Y)
    ys, x = np.outer(sizes, Y), {"a": best[0] * sizes, "b": best[1] * sizes}
    upper = np.where(np.arange(runs) == 5, -99.0, 99.0)
    fit = im.sum_of_squares(lambda p, y: p["a"] + p["b"] * T - y)
    problem = im.Problem(fit, im.Box(-9, {"a": im.PerRun(upper), "b": 9}), (im.PerRun(ys),))
    im.covariance(problem, x)
    tracemalloc.start()
    found = im.covariance(problem, x)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_allclose(found, np.where(upper > 0, sizes**2, np.nan)[:, None, None] * expected, rtol=1e-3)
    assert peak < ys.nbytes / 2
    with pytest.raises(ValueError, match="a row for each run"):
        im.covariance(problem, {"a": 1.0, "b": 1.0})


@pytest.mark.thorough
def test_host_errors_under_jit_and_by_rows():
    fit, ys = squares(host_decay, True), np.stack([Y, Y + 0.03 * NOISE[::-1]])
    xs, expected = map(np.array, zip(*map(scipy_fit, ys), strict=True))
    traced = jax.jit(jax.vmap(lambda y, x: im.covariance(im.Problem(fit, WIDE, (y,)), x)))(ys, xs)
    for found in (traced, im.covariance(im.Problem(fit, WIDE, (im.PerRun(ys),)), xs)):
        np.testing.assert_allclose(found, expected, rtol=2e-3)


@pytest.mark.thorough
def test_a_host_function_gets_its_args_whole_and_stays_in_bounds():
    def residuals(p, t):
        assert np.all((p >= [0, -9]) & (p <= 9))
        return p[0] + p[1] * (t - 1.7e9) - Y

    best, expected = linear_fit(DESIGN[:, :2], Y)
    problem = im.Problem(squares(residuals, True), im.Box([0, -9], 9), (1.7e9 + T,))
    np.testing.assert_allclose(im.covariance(problem, best), expected, rtol=1e-3)
    with pytest.raises(ZeroDivisionError):
        im.covariance(problem.replace(args=(np.zeros(0),), fun=squares(lambda p, t: 1 // len(t), True)), best)


@pytest.mark.thorough
def test_errors_can_be_differentiated_by_the_design():
    def error(t):
        problem = im.Problem(im.sum_of_squares(lambda p: p[0] * t), im.Box([-9], [9]))
        return im.standard_errors(problem, [1.0], absolute_sigma=True)[0]

    np.testing.assert_allclose(jax.grad(error)(jnp.array([3.0, 4.0])), [-3 / 125, -4 / 125], rtol=1e-4)


def test_refusals():
    fit = im.Problem(im.sum_of_squares(decay), WIDE, (Y,))
    with pytest.raises(ValueError, match="negative_log_likelihood"):
        im.covariance(im.Problem(jnp.sum, WIDE), [1, 1, 1])
    with pytest.raises(ValueError, match=r"x\[1\] = 50"):
        im.covariance(fit, [1, 50, 1])
    with pytest.raises(ValueError, match="continuous"):
        im.covariance(fit.replace(domain=im.FiniteSet(np.eye(3))), [1, 0, 0])
    with pytest.raises(TypeError, match="True or False"):
        im.covariance(fit, [1, 1, 1], absolute_sigma=0.1)


def test_hubers_outliers_have_no_weight_however_they_round():
    t = np.linspace(0, 1, 16)
    y = 1 + 2 * t + 0.3 * np.random.default_rng(0).normal(size=16) + 3 * (np.arange(16) == 2) - 3 * (t == 1)
    peer = optimize.least_squares(lambda p: p[0] + p[1] * t - y, [1, 2], loss="huber", f_scale=0.1, ftol=1e-14)
    inliers, pulls = np.c_[t**0, t][np.abs(peer.fun) <= 0.1], np.clip(peer.fun, -0.1, 0.1)
    variances = pulls @ pulls / 14 * 16 / len(inliers) * np.diag(np.linalg.inv(inliers.T @ inliers))
    variances *= 1 + 2 / 16 * (16 / len(inliers) - 1)  # Huber's K.
    fit = im.sum_of_squares(lambda p, y: p[0] + p[1] * t - y, loss="huber", scale=0.1)
    problem = im.Problem(fit, im.Box([-9, -9], [9, 9]), args=(y,))
    np.testing.assert_allclose(im.standard_errors(problem, peer.x), variances**0.5, 1e-3)
    with pytest.warns(UserWarning, match="outside the domain"):
        assert np.isnan(im.standard_errors(problem, [10, 0])).all()
