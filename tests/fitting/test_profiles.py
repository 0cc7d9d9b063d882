"""Profile intervals, against closed forms, iminuit and profiles on a grid."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats
from support import assert_share

import infimum as im

pytestmark = pytest.mark.thorough

T = np.linspace(0, 4, 30)
NOISE = np.random.default_rng(0).normal(size=30)
Z = stats.norm.ppf(0.975)


def squares(function, is_host=False, **options):
    return im.sum_of_squares(im.on_host(function) if is_host else function, **options)


def assert_ends(found, lower, upper, share=2e-3):
    """Each end is within a share of its interval's width."""
    widths = np.subtract(upper, lower)
    np.testing.assert_allclose(np.array(found) / widths, np.array([lower, upper]) / widths, rtol=0, atol=share)


def linear(design, y, level=0.95):
    best, (total,) = np.linalg.lstsq(design, y)[:2]
    freedom = len(y) - len(best)
    return best, stats.t.ppf(0.5 + level / 2, freedom) * (
        total / freedom * np.diag(np.linalg.inv(design.T @ design))
    ) ** 0.5


@pytest.mark.parametrize("is_host", [False, True])
def test_a_line_gets_students_intervals(is_host):
    fit = squares(lambda p, t, y: p[0] + p[1] * t - y, is_host, where=lambda t, y: y == y)
    for count, level, unit in ((5, 0.95, 1), (600, 0.68, 1e-19)):
        t = np.linspace(0, 4, count)
        y = 1 + t + np.random.default_rng(0).normal(size=count)
        best, half = linear(np.stack([t**0, t], axis=1), y, level)
        args = tuple(np.pad(a, (0, 600 - count), constant_values=np.nan) for a in (t, y * unit))
        found = im.profile_intervals(
            im.Problem(fit, im.Box([-99 * unit] * 2, 99 * unit), args), best * unit, key=0, level=level
        )
        assert_ends(found, (best - half) * unit, (best + half) * unit, 3e-4)
        assert not np.any(found.is_open) and not found.found_better
    lower, upper = pickle.loads(pickle.dumps(found))
    assert np.all(lower == found.lower) and np.all(upper == found.upper)


@pytest.mark.parametrize("is_host", [False, True])
def test_a_likelihoods_intervals_are_minos(is_host):
    from iminuit import Minuit

    counts = np.random.default_rng(1).poisson(12 * np.exp(-T) + 1)

    def poisson(p, xp=np):
        return xp.sum((mean := p[0] * xp.exp(-p[1] * T) + p[2]) - counts * xp.log(mean))

    peer = Minuit(lambda p: poisson(p), [12, 1, 1])
    peer.errordef, peer.tol, peer.limits = Minuit.LIKELIHOOD, 1e-3, [(1, 99), (0.01, 99), (0, 99)]
    peer.migrad().minos(cl=0.95)
    x, ends = np.array(peer.values), np.array([(e.lower, e.upper) for e in peer.merrors.values()]).T
    fit = im.negative_log_likelihood(im.on_host(poisson) if is_host else lambda p: poisson(p, jnp))
    box = im.Box([1, 0.01, 0], 99, log=[False, True, False])
    assert_ends(im.profile_intervals(im.Problem(fit, box), x, key=0, starts=2), *(x + ends), 5e-3)


def test_a_bent_valley():
    """Along y = x^2, x is 0.5 +- 1.96. So y is greatest at one end of that, and least in the bend."""
    fit = im.sum_of_squares(lambda p, w: jnp.array([p[0] - 0.5, w * (p[1] - p[0] ** 2)]))
    for w in (1.0, 30.0, 1000.0):
        x = 0.5 + Z * np.linspace(-1, 1, 100_001)
        room = np.sqrt(np.abs(Z**2 - (x - 0.5) ** 2)) / w
        found = im.profile_intervals(
            im.Problem(fit, im.Box([-9, -9], 99), (w,)), [0.5, 0.25], key=0, absolute_sigma=True, starts=0
        )
        assert_ends(found, [0.5 - Z, np.min(x**2 - room)], [0.5 + Z, np.max(x**2 + room)], 3e-4)


def test_a_second_minimum_and_a_better_one():
    def wells(p, depth):
        return jnp.minimum(jnp.sum((p / 0.1) ** 2), depth + ((p[0] - 3) / 0.2) ** 2 + (p[1] / 0.5) ** 2) / 2

    def found(depth):
        return im.profile_intervals(im.Problem(fit, im.Box([-5, -5], 5), (depth,)), [0, 0], key=0)

    fit, half = im.negative_log_likelihood(wells), (Z**2 - 2) ** 0.5
    assert_ends(found(2.0), [-0.1 * Z, -0.5 * half], [3 + 0.2 * half, 0.5 * half])
    assert_ends(found(4.0), [-0.1 * Z] * 2, [0.1 * Z] * 2)
    with pytest.warns(UserWarning, match="better fit"):
        other = found(-9.0)
    assert other.found_better and np.allclose(other.x, [3, 0], atol=0.01)
    assert_ends(other, [3 - 0.2 * Z, -0.5 * Z], [3 + 0.2 * Z, 0.5 * Z])


def test_data_that_bound_one_side_only():
    """The rise is over before the first reading, so any fast rate fits."""
    t = T + 1
    y = 2 + 0.1 * NOISE

    def profile(rate):
        return np.linalg.lstsq((1 - np.exp(-rate * t))[:, None], y)[1][0]

    rate = optimize.minimize_scalar(profile, bounds=(1, 15)).x
    lowest = optimize.brentq(lambda r: profile(r) - profile(rate) - (0.1 * Z) ** 2, 0.1, rate)
    fit = im.sum_of_squares(lambda p: (p[0] * (1 - jnp.exp(-p[1] * t)) - y) / 0.1)
    for most, start in ((50, rate), (1e9, rate), (1e9, 1e6), (np.inf, rate)):
        found = im.profile_intervals(
            im.Problem(fit, im.Box([0, 0], [9, most])), [y.mean(), start], key=0, absolute_sigma=True
        )
        np.testing.assert_allclose([found.lower[1], found.upper[1]], [lowest, most], rtol=1e-3)
        np.testing.assert_array_equal(found.is_open, [[False, False], [False, True]])


def test_parameters_that_only_count_together():
    y = 1 + T + 0.1 * NOISE
    best, half = linear(np.stack([T**0, T], axis=1), y)
    problem = im.Problem(im.sum_of_squares(lambda p: p[0] + p[1] + p[2] * T - y), im.Box([-np.inf] * 3, np.inf))
    lower, upper = im.profile_intervals(problem, [best[0], 0, best[1]], key=0)
    np.testing.assert_allclose(
        [lower, upper], [[side * np.inf] * 2 + [best[1] + side * half[1]] for side in (-1, 1)], 1e-3
    )


def test_each_kind_of_variable():
    """They are independent, so each interval is its centre +- 1.96 errors, within the bounds."""

    def residuals(p):
        angle = 2 * jnp.sin((p["angle"] - 3.1) / 2)
        rest = 0 * p["phase"], p["pinned"] - 1, p["whole"] - 2
        return jnp.array([jnp.log(p["log"]), angle / 0.1, p["bounded"] + 1, *rest])

    names = "log", "angle", "bounded", "phase", "pinned", "whole"
    rows = [1e-9, -np.pi, 0, 0, 1, 0], [1e9, np.pi, 9, 1, 1, 5], [1, 3.1, 0, 0.3, 1, 2]
    lower, upper, x = (dict(zip(names, row, strict=True)) for row in rows)
    kinds = {"log": ["log"], "periodic": ["angle", "phase"], "integer": ["whole"]}
    box = im.Box(lower, upper, **{kind: {name: name in chosen for name in names} for kind, chosen in kinds.items()})
    found = im.profile_intervals(im.Problem(im.sum_of_squares(residuals), box), x, key=0, absolute_sigma=True)
    half = 2 * np.arcsin(0.1 * Z / 2)
    expected = [np.exp(-Z), 3.1 - half, 0, 0, 1, np.nan], [np.exp(Z), 3.1 + half, (Z**2 + 1) ** 0.5 - 1, 1, 1, np.nan]
    np.testing.assert_allclose([[side[name] for name in names] for side in found], expected, rtol=1e-3)
    assert [[name for name in names if side[name]] for side in found.is_open] == [["bounded", "phase"], ["phase"]]


def by_slsqp(deviance, x, constraints, bounds):
    """The extremes of each coordinate, where the deviance is below the threshold."""
    below = {"type": "ineq", "fun": lambda p: Z**2 - deviance(p) + deviance(x)}

    def solve(row):
        return optimize.minimize(row.dot, x, constraints=[below, *constraints], bounds=bounds, tol=1e-10).x

    return [np.diag([solve(row) for row in sign * np.eye(len(x))]) for sign in (1, -1)]


@pytest.mark.parametrize("kind", ["simplex", "ball", "sphere"])
def test_constraints(kind):
    sigma, x = np.array([0.1, 0.2, 0.15]), np.array([0.1, 0.3, 0.6] if kind == "simplex" else [0.36, 0.48, 0.8])
    centre = 1.1 * x if kind == "ball" else x
    domain, limit = {
        "simplex": lambda: (
            im.Polytope(A_eq=[[1, 1, 1]], b_eq=[1], lower=0),
            {"type": "eq", "fun": lambda p: p.sum() - 1},
        ),
        "ball": lambda: (im.Ball([0, 0, 0], 1), {"type": "ineq", "fun": lambda p: 1 - p @ p}),
        "sphere": lambda: (
            im.Region(im.Box([0] * 3, 2), equalities=lambda p: p @ p - 1),
            {"type": "eq", "fun": lambda p: 1 - p @ p},
        ),
    }[kind]()

    def deviance(p):
        return np.sum(((p - centre) / sigma) ** 2)

    x = optimize.minimize(deviance, x, constraints=limit, tol=1e-12).x
    problem = im.Problem(im.sum_of_squares(lambda p: (p - centre) / sigma), domain)
    found = im.profile_intervals(problem, x, key=0, absolute_sigma=True, starts=4)
    assert_ends(found, *by_slsqp(deviance, x, [limit], None if kind == "ball" else [(0, 2)] * 3), 5e-3)
    assert np.sum(found.is_open) == (kind == "simplex")


def test_a_hill_curve_whose_jacobian_holds_nan():
    doses = np.array([0, 0.1, 0.3, 1, 3, 10, 30, 100])

    def hill(c, top, half, slope):
        return top * (c / half) ** slope / (1 + (c / half) ** slope)

    y, box = hill(doses, 10, 2, 1.1) + 0.4 * NOISE[:8], im.Box([0, 0.01, 0.1], [50, 100, 5])
    x = optimize.curve_fit(hill, doses, y, [10, 2, 1])[0]
    lower, upper = im.profile_intervals(im.Problem(im.sum_of_squares(lambda p: hill(doses, *p) - y), box), x, key=0)
    least = np.sum((hill(doses, *x) - y) ** 2)
    assert lower[2] < 1 < x[2]  # JAX's slope is NaN only below 1.
    for index, end in [*enumerate(lower), *enumerate(upper)]:
        held = optimize.least_squares(
            lambda p, i=index, v=float(end): hill(doses, *np.insert(p, i, v)) - y, np.delete(x, index)
        )
        np.testing.assert_allclose(2 * held.cost / least - 1, stats.t.ppf(0.975, 5) ** 2 / 5, rtol=5e-3)


def test_robust_intervals_hold_their_level_row_by_row():
    rng, t = np.random.default_rng(0), np.linspace(0, 1, 60)
    ys = np.exp(-t) + 0.05 * rng.normal(size=(2000, 60)) * np.where(rng.random((2000, 60)) < 0.1, 20, 1)
    fit, box = (
        im.sum_of_squares(lambda p, y: p[0] * jnp.exp(-p[1] * t) - y, loss="soft_l1", scale=0.05),
        im.Box([0, 0], 9),
    )
    problem = im.Problem(fit, box, (im.PerRun(ys),))
    x = np.array(im.study(problem, im.LevenbergMarquardt(), key=0, max_evals=120, x0=[2, 2], progress=False).x)
    x[0] = np.nan
    lower, upper = im.profile_intervals(problem, x, key=0, starts=2)
    assert np.isnan([lower[0], upper[0]]).all()
    assert_share((lower[1:] < 1) & (upper[1:] > 1), 0.95)
    traced = jax.jit(jax.vmap(lambda y, x: im.profile_intervals(im.Problem(fit, box, (y,)), x, key=0, starts=2)))
    assert_ends(traced(ys[1:4], x[1:4]), lower[1:4], upper[1:4])


def test_refusals():
    problem = im.Problem(im.sum_of_squares(lambda p: p - T), im.Box(0, 9))
    for options in ({"level": 95}, {"starts": -1}):
        with pytest.raises(ValueError, match=next(iter(options))):
            im.profile_intervals(problem, 2.0, key=0, **options)
