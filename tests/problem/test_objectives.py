"""Masks, robust losses and likelihoods as objectives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize
from support import study, thorough

import infimum as im

T = np.linspace(0, 4, 30)
Y = 3 * np.exp(-0.8 * T) + 0.05 * np.random.default_rng(0).normal(size=30) + 2 * (np.arange(30) % 7 == 3)
KEPT = np.arange(30) % 5 != 0
BOX = im.Box([0, 0], [9, 9])


def decay(p, t, y, xp=jnp):
    return p[0] * xp.exp(-p[1] * t) - y


def host_decay(p, t, y):
    return decay(np.moveaxis(p, -1, 0)[..., None], t, y, np)


def has_value(t, y):
    return y == y


def own_loss(z):
    return [3 * ((1 + z) ** (1 / 3) - 1), (1 + z) ** (-2 / 3), -2 / 3 * (1 + z) ** (-5 / 3)]


@pytest.mark.parametrize("loss", ["linear", "soft_l1", "huber", "cauchy", "arctan", own_loss])
def test_each_loss_is_scipys(loss, x64):
    """After one of its steps, the value and the gradient are twice its own."""
    theirs = (lambda z: np.array(loss(z))) if callable(loss) else loss
    args = np.where(KEPT, T, np.nan), np.where(KEPT, Y, np.nan)
    fit = im.sum_of_squares(decay, where=has_value, loss=loss, scale=0.1)
    found = optimize.least_squares(
        host_decay, [2, 1], "cs", loss=theirs, f_scale=0.1, args=(T[KEPT], Y[KEPT]), max_nfev=2
    )
    value, gradient = jax.jit(jax.value_and_grad(fit))(found.x, *args)
    np.testing.assert_allclose([value, *gradient], [2 * found.cost, *2 * found.grad], rtol=1e-9)
    on_host = im.sum_of_squares(im.on_host(host_decay), where=has_value, loss=loss, scale=0.1)
    np.testing.assert_allclose(on_host(found.x, *args), value, rtol=1e-9)


@pytest.mark.parametrize("kind", ["probes", thorough("gradient"), thorough("host"), thorough("vectorized")])
def test_a_robust_fit_with_gaps_takes_few_steps(kind):
    residuals = decay if kind in ("probes", "gradient") else im.on_host(host_decay, vectorized=kind == "vectorized")
    fit = im.sum_of_squares(residuals, where=has_value, loss="huber", scale=0.1)
    problem = im.Problem(fit, BOX, (np.where(KEPT, T, np.nan), np.where(KEPT, Y, np.nan)))
    result = im.minimize(problem, im.LevenbergMarquardt(kind == "gradient"), key=0, max_evals=500, x0=[1, 1])
    found = optimize.least_squares(host_decay, [1, 1], loss="huber", f_scale=0.1, args=(T[KEPT], Y[KEPT]))
    np.testing.assert_allclose([result.fun, *result.x], [2 * found.cost, *found.x], rtol=1e-3)
    assert result.status == im.Status.CONVERGED and result.nit <= 2 * found.njev


def test_a_residual_of_zero_or_a_huge_one_is_no_trouble_and_nan_that_counts_is():
    fit = im.sum_of_squares(lambda p: p, loss="cauchy")
    np.testing.assert_allclose(jax.jit(jax.hessian(fit))(0.0), 2, rtol=1e-5)
    assert 80 < fit(1e30) < np.inf and np.isnan(fit(np.nan))
    assert np.isnan(im.sum_of_squares(lambda p: p, where=lambda: np.array([True, False]))(jnp.full(2, jnp.nan)))


def test_a_mask_fits_pytrees_and_complex_residuals():
    def residuals(p):
        return {"a": p * jnp.array([[1 + 2j, jnp.nan]] * 2), "b": [p, jnp.nan, 3 * p]}

    fit = im.sum_of_squares(residuals, where=lambda: {"a": np.array([True, False]), "b": [True, False, True]})
    np.testing.assert_allclose(jax.value_and_grad(fit)(1.0), (20, 40), rtol=1e-6)


@pytest.mark.thorough
def test_derivatives_pass_through_a_fit_with_gaps():
    """The slope of a line through 0 is t.y / t.t. Under the mask t is NaN and the deviation is 0."""
    t, deviations = np.where(KEPT, T, np.nan), KEPT * 0.1
    fit = im.sum_of_squares(lambda p, y, gain: (gain * p * t - y) / deviations, where=lambda y, gain: KEPT)

    def slope(*args):
        return im.minimize(im.Problem(fit, im.Box(-9, 9), args), im.LevenbergMarquardt(), key=0, max_evals=60).x

    by_y, by_gain = jax.jit(jax.grad(slope, (0, 1)))(np.where(KEPT, Y, np.nan), 1.0)
    expected = T * KEPT / np.sum(T[KEPT] ** 2)
    np.testing.assert_allclose([*by_y, by_gain], [*expected, -expected @ Y], rtol=1e-3)


@pytest.mark.thorough
def test_each_run_has_its_own_mask_and_scale():
    scales, ys = [0.1, 1.0], np.where([KEPT, ~KEPT], Y, np.nan)
    fit = im.sum_of_squares(decay, where=has_value, loss="soft_l1", scale=im.PerRun(scales))
    done = study(im.Problem(fit, BOX, (T, im.PerRun(ys))), im.LevenbergMarquardt(), max_evals=200, x0=[1, 1])
    for fun, scale, kept in zip(done.fun, scales, (KEPT, ~KEPT), strict=True):
        found = optimize.least_squares(host_decay, [1, 1], loss="soft_l1", f_scale=scale, args=(T[kept], Y[kept]))
        np.testing.assert_allclose(fun, 2 * found.cost, rtol=1e-4)


def test_a_new_scale_does_not_recompile():
    def structure(scale):
        return jax.tree.structure(im.Problem(im.sum_of_squares(decay, loss="huber", scale=scale), BOX, (T, Y)))

    assert structure(1) == structure(0.2)


def test_a_mask_is_not_given_a_noisy_problems_key():
    fit = im.sum_of_squares(lambda p, key, y: p[0] - y, where=jnp.isfinite)
    problem = im.Problem(fit, BOX, (np.array([1, np.nan]),), noisy=True)
    assert problem.plain().value(jnp.array([3.0, 0]), jax.random.key(0)) == 4


def test_a_host_likelihood_is_called_as_any_host_objective():
    calls = []
    fit = im.negative_log_likelihood(im.on_host(lambda p: calls.append(p) or np.sum((p - 1) ** 2)))
    result = im.minimize(im.Problem(fit, BOX), im.SolisWets(), key=0, max_evals=200)
    assert result.fun < 1e-3 and len(calls) == result.nfev


def test_refusals():
    for options, word in (({"loss": "l2"}, "huber"), ({"scale": 0}, "scale"), ({"where": KEPT}, "function")):
        with pytest.raises((TypeError, ValueError), match=word):
            im.sum_of_squares(decay, **options)
    for mask, word in ((KEPT[:4], "broadcasts"), (T, "booleans")):
        with pytest.raises((TypeError, ValueError), match=word):
            im.sum_of_squares(decay, where=lambda t, y, mask=mask: mask)(jnp.ones(2), T, Y)


@pytest.mark.thorough
def test_a_serial_host_search_keeps_to_the_mask():
    fit = im.sum_of_squares(im.on_host(host_decay), where=lambda t, y: np.isfinite(y))
    problem = im.Problem(fit, BOX, (T, np.where(KEPT, Y, np.nan)))
    found = im.minimize(problem, im.LevenbergMarquardt(), key=0, max_evals=200, x0=[2, 1])
    np.testing.assert_allclose(found.x, optimize.least_squares(host_decay, [2, 1], args=(T[KEPT], Y[KEPT])).x, 2e-3)


@pytest.mark.parametrize("option", [{"where": lambda t, y: np.isfinite(y)}, {"loss": lambda z: np.array([z, z, z])}])
def test_a_mask_or_loss_in_numpy_is_named(option):
    with pytest.raises(TypeError, match=f"cannot trace {next(iter(option))}"):
        im.minimize(im.Problem(im.sum_of_squares(decay, **option), BOX, (T, Y)), key=0, max_evals=9)
