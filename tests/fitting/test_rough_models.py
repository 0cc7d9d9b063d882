"""Host models that write to their data, round or are noisy get right errors, or none and the reason."""

import warnings
import zlib

import numpy as np
import pandas as pd
import pytest
from astropy import units
from astropy.io import fits
from astropy.table import Table
from support import study

import infimum as im

pytestmark = pytest.mark.thorough
T = np.linspace(0, 5, 40)
NOISE = np.random.default_rng(1).normal(size=40)


def fit(residuals, lower, upper, *args, **options):
    return im.Problem(im.sum_of_squares(im.on_host(residuals)), im.Box(lower, upper), args, **options)


def line(t, y):
    best, covariance = np.polyfit(t, y, 1, cov=True)
    return best[::-1], np.sqrt(np.diag(covariance))[::-1]


@pytest.mark.parametrize("held", [np.array, pd.Series])
def test_a_model_may_write_to_its_data(held):
    def residuals(p, y):
        y -= p[0] + p[1] * T
        return y

    y = 1 + 2 * T + 0.05 * NOISE
    problem = fit(residuals, [0, 0], [5, 5], held(y.copy()))
    best, errors = line(T, y)
    np.testing.assert_allclose(im.standard_errors(problem, best), errors, rtol=1e-4)
    np.testing.assert_allclose(im.profile_intervals(problem, best, key=0, starts=0).upper - best, 2.0244 * errors, 1e-3)


def noisy_likelihood(y, size):
    def likelihood(p):
        noise = np.random.default_rng(zlib.crc32(p.tobytes())).normal()
        return np.sum(((y - p[0]) / p[1]) ** 2 / 2 + np.log(p[1])) + size * noise

    return im.Problem(im.negative_log_likelihood(im.on_host(likelihood)), im.Box([0, 0.1], [10, 10]), dtype=float)


@pytest.mark.parametrize("size", [1e-5, 1e-3, 1e-2, 1e-1])
def test_a_dip_in_a_likelihoods_noise_is_not_taken_for_its_curvature(size):
    y = np.random.default_rng(2).normal(5, 2, 200)
    problem = noisy_likelihood(y, size)
    for key in range(12):
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            # From afar, a search in such noise may end short of the minimum, where the curvature is another.
            errors = im.standard_errors(problem, im.minimize(problem, key=key, max_evals=600, x0=[5, 2]).x)
        ratios = errors / (y.std() / np.sqrt([200, 400]))
        assert np.all((np.abs(np.log(ratios)) < 0.5) | (np.isnan(errors) & bool(said) & (size > 1e-5))), ratios


@pytest.mark.parametrize("size", [3e-3, 1e-2, 5e-2])
def test_nor_does_it_cut_a_profile_short(size):
    y = np.random.default_rng(2).normal(5, 2, 200)
    problem, refused = noisy_likelihood(y, size), 0
    for key in range(8):
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            ends = im.profile_intervals(problem, im.minimize(problem, key=key, max_evals=600).x, key=0, starts=0)
        found = (np.array([ends.lower[0], ends.upper[0]]) - y.mean()) / (y.std() / 200**0.5)
        is_refused = any("too rough" in str(warning.message) for warning in said)
        np.testing.assert_allclose(found, np.nan if is_refused else [-1.97, 1.97], atol=0.1)
        refused += is_refused
    assert size > 3e-3 or refused < 4


def test_coarse_rounding_is_not_taken_for_a_lack_of_data():
    y = 3 * np.exp(-0.8 * T) + 1 + 0.05 * NOISE
    problem = fit(lambda p: np.round(p[0] * np.exp(-p[1] * T) + p[2], 3) - y, [0, 0.05, -2], [10, 5, 4], dtype=float)
    with pytest.warns(UserWarning, match="too rough"):
        assert np.isnan(im.standard_errors(problem, [3.0224, 0.8086, 1.0017])).all()
    assert "too rough" in str(im.fit_summary(problem, [3.0224, 0.8086, 1.0017]))


def test_a_level_valley_that_ends_on_a_bound_is_still_undetermined():
    y = 3 * T + NOISE
    problem = fit(lambda p: p[0] * p[1] * T - y, [0, 0.5], [10, 2])
    assert np.isinf(im.standard_errors(problem, [T @ y / (T @ T) / 2, 2])).all()


def test_round_steps_of_a_straight_line_are_no_sign_of_rounding():
    t = 8 * np.arange(30.0)
    y = 100 + 3 * t + 5 * NOISE[:30]
    done = study(fit(lambda p: p[0] + p[1] * t - y, [0, 0], [200, 10]), runs=4, max_evals=200)
    assert done.x.dtype == np.float64


@pytest.mark.filterwarnings("ignore:The results may be wrong")
@pytest.mark.parametrize("spacing", [1, 40])
def test_a_model_with_a_julian_date_keeps_64_bits(spacing):
    n = spacing * np.arange(40.0)
    y = 2459000.5 + 0.01 + 3.5123456 * n + 1e-4 * NOISE
    best, errors = line(n, y - 2459000.5)
    problem = fit(lambda p: 2459000.5 + p[0] + p[1] * n - y, [-0.1, 3.4], [0.1, 3.6])
    assert np.all(np.abs(im.minimize(problem, key=0, max_evals=300).x - best) < 0.01 * errors)


@pytest.mark.parametrize("loss", ["huber", "cauchy"])
def test_a_robust_fit_on_the_host_has_the_profile_of_the_same_in_jax(loss):
    y = 1 + 2 * T + 0.3 * NOISE + 10 * (np.arange(40) == 5)

    def residuals(p):
        return p[0] + p[1] * T - y

    in_jax, on_host = (
        im.Problem(im.sum_of_squares(f, loss=loss, scale=0.4), im.Box([-50, -50], 50))
        for f in (residuals, im.on_host(residuals))
    )
    x = im.minimize(in_jax, key=0, max_evals=500).x
    ends = [tuple(im.profile_intervals(problem, x, key=0, starts=0)) for problem in (in_jax, on_host)]
    np.testing.assert_allclose(*ends, atol=1e-3)
    assert "kink" not in str(im.fit_summary(on_host, x))


@pytest.mark.parametrize("kind", ["FITS", "nullable"])
@pytest.mark.parametrize("wrap", [im.on_host, lambda f: f])
def test_narrow_integers_are_widened_in_tables_of_other_types(kind, wrap, tmp_path):
    t = np.arange(0, 200, 5)
    y = 3 + 1e-4 * t**2 + 0.1 * NOISE
    table = pd.DataFrame({"t": t.astype(np.int16), "y": y}).convert_dtypes()
    if kind == "FITS":  # Its names are found in any case.
        Table({"T": t.astype(np.uint16), "Y": y, "OK": t >= 0, "NAME": ["a"] * 40}).write(tmp_path / "data.fits")
        table = fits.getdata(tmp_path / "data.fits", memmap=False)

    def residuals(p, data):
        return (p[0] + p[1] * data["t"] ** 2 - data["y"]) * (data["ok"] if kind == "FITS" else 1)

    problem = im.Problem(im.sum_of_squares(wrap(residuals)), im.Box([-100, -1], [100, 1]), (table,))
    np.testing.assert_allclose(im.minimize(problem, key=0, max_evals=100).x, line(t**2, y)[0], rtol=1e-5)


def test_the_report_says_that_a_constraint_holds_x():
    region = im.Region(im.Box([0, 0], [5, 5]), lambda p: p[0] * p[1] - 1)
    problem = im.Problem(im.sum_of_squares(lambda p, y: p[0] + p[1] * T - y), region, (1 + 2 * T + NOISE,))
    assert "on the edge" in str(im.fit_summary(problem, [0.5, 2]))
    assert "on the edge" not in str(im.fit_summary(problem, [0.4, 2]))


def test_a_unit_is_not_dropped_in_silence():
    with pytest.warns(UserWarning, match="quantities in deg"):
        fit(lambda p, angle: p[0] - np.cos(angle), [0], [1], T * units.deg)
