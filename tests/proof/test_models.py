"""Models as people write them are proved, to the minima that NumPy and SciPy find."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special, stats
from scipy import optimize
from scipy import stats as scipy_stats

import infimum as im

pytestmark = [pytest.mark.thorough, pytest.mark.usefixtures("x64")]
RANDOM = np.random.default_rng(0)
T, NOISE, WAITS = np.linspace(0, 1, 21), RANDOM.normal(size=21), RANDOM.gamma(2.5, 1.5, 40)
MATRIX = RANDOM.normal(size=(3, 3)) + 2 * np.eye(3)


def assert_proved(fun, domain, least, tol=1e-6):
    proof = im.prove_minimum(im.Problem(fun, domain), key=0, tol=tol, max_evals=0, max_boxes=500_000)
    assert proof.success and proof.lower - 1e-10 <= least <= proof.upper + 1e-10, proof.message


def test_a_least_median_fit():
    y = np.where(np.arange(21) % 3 == 0, 4.0, 1 + 2 * T) + 0.1 * NOISE
    # The best line is parallel to one through two points, in the middle of the narrowest band with 11 of the 21.
    slopes = ((y[i] - y[j]) / (T[i] - T[j]) for i, j in itertools.combinations(range(21), 2))
    least = min(np.min((r := np.sort(y - slope * T))[10:] - r[:11]) for slope in slopes) ** 2 / 4
    assert_proved(lambda p: jnp.median((p[0] + p[1] * T - y) ** 2), im.Box([-5, -5], [5, 5]), least)


def test_a_gamma_likelihood():
    shape, _, scale = scipy_stats.gamma.fit(WAITS, floc=0)
    least = -scipy_stats.gamma.logpdf(WAITS, shape, scale=scale).sum()
    assert_proved(lambda p: -stats.gamma.logpdf(WAITS, p[0], scale=p[1]).sum(), im.Box(0.1, [20, 20]), least, 1e-4)


def test_an_entropy():
    energies = np.array([0.3, 1.0, 2.0])

    def free_energy(q):
        p = jnp.append(q, 1 - q.sum())
        return p @ energies + special.xlogy(p, p).sum()

    assert_proved(free_energy, im.Box([0, 0], [1, 1]), -np.log(np.exp(-energies).sum()))


def test_tables():
    knots, costs = np.array([0, 0.3, 1.1, 2, 3.5]), np.array([1.0, 0.2, 0.9, -0.4, 2])
    assert_proved(lambda x: jnp.interp(x[0], knots, costs) + 0.1 * x[0], im.Box([-1], [4]), -0.2)
    assert_proved(
        lambda x: jnp.asarray(costs)[jnp.searchsorted(knots, x[0])] + (x[0] - 1) ** 2, im.Box([0], [3]), -0.39
    )
    table = jnp.asarray(MATRIX)
    assert_proved(lambda n: table[n[0].astype(int), n[1].astype(int)], im.Box(0, [2, 2], integer=True), MATRIX.min())


def test_a_solve_and_a_convolution():
    def residuals(x, xp):
        return xp.convolve(xp.linalg.solve(MATRIX, x), T[1:5]) - NOISE[:6]

    least = 2 * optimize.least_squares(residuals, np.zeros(3), args=(np,)).cost
    assert_proved(lambda x: jnp.sum(residuals(x, jnp) ** 2), im.Box(np.full(3, -99), 99), least)


def test_a_copied_sign():
    assert_proved(lambda x: jnp.copysign(1 + x[0] ** 2, x[0] - 0.5), im.Box([-0.25], [1]), -1.25)
