"""What is particular to single methods, and the stopping rules."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize
from support import assert_mean, assert_share, study, thorough

import infimum as im
from infimum import problems
from infimum.base.draws import Draws, as_key_pair
from infimum.methods.papers.around_records import _Boxes


def many(problem, method, runs, **options):
    return jax.vmap(lambda key: im.minimize(problem, method, key=key, **options))(jnp.arange(runs))


def test_solis_wets_follows_the_paper_step_by_step(x64):
    """A plain version is given the same trials, and must ask for the same reversals and step sizes."""
    search = im.SolisWets("uniform", 1.0).bind(im.Problem(lambda x: x @ x, im.Box([-np.inf] * 3, np.inf)))
    x, bias, rho, successes, failures = np.array([3.0, 1, 2]), np.zeros(3), 1.0, 0, 0
    state, reaches = search.step(search.init(0, x), 0)[0], []
    for _ in range(80):
        state, info = search.step(state, 0)
        trial, old = np.asarray(info.x), x
        reaches.append(np.abs(trial - x - bias).max() / rho)
        if trial @ trial < x @ x:
            x, bias = trial, 0.4 * (trial - x) + 0.2 * bias
        else:
            state, info = search.step(state, 0)
            np.testing.assert_allclose(info.x, 2 * x - trial, atol=1e-12)
            x, bias = (2 * x - trial, bias - 0.4 * (trial - x)) if info.value < x @ x else (x, 0.5 * bias)
        successes, failures = (0, failures + 1) if x is old else (successes + 1, 0)
        rho *= 2 if successes >= 5 else 0.5 if failures >= 3 else 1
    assert 0.49 < max(reaches) <= 0.5 and state.nit == 80 and rho < 0.01


@pytest.mark.parametrize(
    "method", [im.SolisWets(), im.ImprovingHitAndRun(), thorough(im.AdaptiveMixing("shrinking")), thorough(None)]
)
def test_results_move_with_the_units(method):
    def f(x, size, height):
        return height * jnp.sum(jnp.array([1, 5]) * (x / size - 0.3) ** 2)

    def solve(size, height):
        problem = im.Problem(f, im.Box([-size] * 2, size), (size, height))
        return im.minimize(problem, method, key=0, max_evals=3000, target=1e-3 * height)

    plain, scaled = solve(1.0, 1.0), solve(2.0**-20, 2.0**30)
    assert plain.success and scaled.nfev == plain.nfev
    np.testing.assert_allclose(scaled.x * 2.0**20, plain.x, atol=1e-4)


@pytest.mark.thorough
def test_a_learned_hessian_pays_on_a_narrow_valley():
    problem = im.Problem(lambda x: (x[0] + x[1]) ** 2 + 1e3 * (x[0] - x[1]) ** 2, im.Box([-1, -1], [1, 1]))
    options = {"max_evals": 10**5, "target": 1e-2, "x0": [0.9, 0.9]}
    plain, learned = (many(problem, im.ImprovingHitAndRun(h), 100, **options).nfev for h in (None, "learned"))
    assert np.median(learned) < np.median(plain) / 3


def test_the_shrinking_line_search_takes_its_exact_mean_number_of_trials():
    # A twentieth of the way ahead improves, so a shrinking search needs 1 + ln 20 draws.
    search = im.AdaptiveMixing("shrinking").bind(im.Problem(lambda x: jnp.abs(x[0] - 0.025), im.Box([0], [1])))

    def evaluations(key):
        return jax.lax.while_loop(lambda s: s.nit < 1, lambda s: search.step(s, key)[0], search.init(key, [0])).nfev

    assert_mean(jax.vmap(evaluations)(jnp.arange(4000)) - 2, 1 + np.log(20))  # Less the start and the probe.


def test_an_acceptance_rule_may_go_uphill_but_the_result_does_not():
    method = im.ConceptualSearch(lambda key, x, k: x + 0.01, accept=lambda value, current: True)
    search = method.bind(im.Problem(lambda x: x[0], im.Box([0], [1])))
    state, info = jax.lax.scan(lambda state, _: search.step(state, 0), search.init(0, [0.5]), length=11)
    assert state.fun == 0.5 and info.value[-1] == pytest.approx(0.6)


def test_a_distribution_of_ones_own_is_followed():
    method = im.PureRandomSearch(lambda key: 3 + jax.random.normal(key, (1,)))
    done = study(im.Problem(lambda x: x[0], im.Box([-np.inf], np.inf)), method, runs=4000, max_evals=2)
    assert_mean(done.fun, 3 - np.pi**-0.5)


@pytest.mark.thorough
def test_a_median_survives_noise_that_has_no_mean():
    problem = im.Problem(lambda x, key: x[0] ** 2 + jax.random.cauchy(key), im.Box([-1], [1]), noisy=True)
    means, medians = (many(problem, im.StatisticalSearch(reading=r), 40, max_evals=8000).x for r in ("mean", "median"))
    assert np.mean(medians**2) < 0.1 < np.mean(means**2)


@pytest.mark.parametrize("method", [None, im.StatisticalSearch(im.SolisWets())])
def test_under_noise_the_value_is_an_unbiased_reading_of_a_good_point(method):
    found = many(problems.noisy_sphere(2, scale=0.1), method, 60, max_evals=10_000)
    truth = np.mean(found.x**2, axis=1)
    assert_mean(found.fun - truth, 0)
    assert truth.mean() < 0.03


@pytest.mark.parametrize("model", ["P", "S"])
def test_statistical_search_picks_the_best_of_a_finite_set(model):
    noisy = problems.noisy_sphere(1, model)
    problem = im.Problem(noisy.fun, im.FiniteSet([[0.9], [0.3], [0.6]]), noisy.args, noisy=True)
    found = many(problem, None, 200, max_evals=5000)
    assert np.mean(found.x == np.float32(0.3)) > 0.97
    assert_mean(found.fun - found.x[:, 0] ** 2, 0)


def test_performance_is_the_running_average_and_share():
    record = {"cost": im.Performance(0.25)}
    cost = study(problems.sphere(1), im.PureRandomSearch(), runs=500, max_evals=200, record=record).recorded["cost"]
    assert_mean(cost["average"], 1 / 3)
    assert_mean(cost["concentration"], 1 / 2)


def test_multistart_counts_the_basins():
    problem, method = problems.f_kl(3, 3), im.Multistart(im.SolisWets(step_size=1e-3, expansion=1.2))
    result = im.minimize(problem, method, key=0, max_evals=200_000)
    minima = method.minima(problem, result.state)
    assert minima.found == 3 and minima.counts.sum() == minima.starts == result.nit
    assert_share(np.arange(minima.starts) < minima.counts[0], 2 / 9)


def test_unseen_share_stops_at_its_formula():
    problem, method = problems.branin(), im.Multistart(im.QuasiNewton())
    result = im.minimize(problem, method, key=0, max_evals=10**5, stop=im.UnseenShare(0.01))
    assert result.status == im.Status.STOPPED and result.nit == 36  # The least n with 12 / (n (n - 1)) <= 0.01.


@pytest.mark.thorough
def test_stopping_on_the_width_keeps_the_coverage():
    done = study(
        problems.sphere(2), im.PureRandomSearch(), runs=4000, max_evals=10**6, keep=5, stop=im.IntervalWidth(0.02)
    )
    found = im.estimate_minimum(done.smallest, tail_index=1)
    assert np.all(done.status == im.Status.STOPPED) and np.all(found.upper - found.lower <= 0.02 + 1e-6)
    assert_share(found.lower <= 0, 0.95)


def test_stagnation_counts_from_the_last_improvement():
    record = {"last": im.Statistic(0, lambda last, info: jnp.where(info.improved, info.nfev, last))}
    done = study(problems.sphere(2), im.Baba(), runs=50, max_evals=10**4, stop=[im.Stagnation(30)], record=record)
    np.testing.assert_array_equal(done.nfev, done.recorded["last"] + 30)


@pytest.mark.parametrize("rule", [im.IntervalWidth(0.1), im.MissProbability(0.01), im.UnseenShare(0.1)])
def test_a_rule_that_needs_independence_refuses_a_local_search(rule):
    with pytest.raises(ValueError, match="independent"):
        im.minimize(problems.sphere(2), im.SolisWets(), key=0, max_evals=9, stop=rule)


@pytest.mark.thorough
def test_branch_and_probability_bound_beats_pure_random_search():
    problem = problems.hartmann(3)
    funs = many(problem, im.BranchAndProbabilityBound(), 20, max_evals=30_000).fun
    assert np.median(funs) - problem.minimum < 1e-4  # Uniform points come within about 1e-2.


@pytest.mark.parametrize("is_curved", [False, thorough(True)])
@pytest.mark.thorough
def test_quasi_newton_converges_along_a_boundary(is_curved, x64):
    rng = np.random.default_rng(0)
    centre, root, A = 2 * rng.normal(size=5), rng.normal(size=(8, 5)), rng.normal(size=(6, 5))

    def f(x):
        return ((root @ (x - centre)) ** 2).sum()

    def excess(x):
        return x @ x - 1 if is_curved else A @ x - 1

    domain = im.Region(im.Box(-2, 2 + np.arange(5)), excess) if is_curved else im.Polytope(A, 1, lower=-2, upper=2)
    inside = {"type": "ineq", "fun": lambda x: -excess(x)}
    best = optimize.minimize(f, np.zeros(5), bounds=[(-2, 2)] * 5, constraints=inside, tol=1e-12)
    assert np.max(excess(best.x)) > -1e-6
    assert np.median(many(im.Problem(f, domain), im.QuasiNewton(), 9, max_evals=500).fun) < best.fun + 1e-4


@pytest.mark.parametrize("weak", [False, True])
def test_only_the_weak_search_moves_on_a_plateau(weak):
    flat = im.Problem(lambda x: 0 * x[0], im.Box([0], [1]))
    assert im.minimize(flat, im.PureAdaptiveSearch(1, "rejection", weak=weak), key=0, max_evals=9).nit == (
        9 if weak else 1
    )


@pytest.mark.parametrize(
    ("build", "name"),
    [
        (lambda: im.SolisWets("cauchy"), "proposal"),
        (lambda: im.SolisWets(step_size=-1), "step_size"),
        (lambda: im.ImprovingHitAndRun([[1, 2], [2, 1]]), "hessian"),
        (lambda: im.ImprovingHitAndRun(np.eye(3)).bind(problems.sphere(2)), "hessian"),
        (lambda: im.Multistart(im.SolisWets), "Call it"),
        (lambda: im.MixedWithUniform(im.SolisWets(), 2), "probability"),
        (lambda: im.PureAdaptiveSearch(hesitation=0.6, backtracking=0.6), "hesitation"),
        (lambda: im.OptaxDescent("adam"), "optax"),
        (lambda: im.minimize(problems.sphere(2), key=0.5, max_evals=9), "key"),
        (lambda: im.minimize(problems.sphere(2), key=0, max_evals=9, x0=[0, 0, 0]), "x0"),
    ],
)
def test_a_bad_argument_is_named(build, name):
    with pytest.raises((ValueError, TypeError), match=name):
        build()


def test_the_books_branching_keeps_every_global_minimum_and_reuses_its_points():
    problem, method = problems.branin(), im.BranchAndProbabilityBound(branching="records", points=400)
    found = many(problem, method, 8, max_evals=3000)
    assert np.median(found.fun) - problem.minimum < 1e-3  # Uniform points come within about 1e-2.
    assert np.all(found.nit > 3000 // 400)
    boxes = found.state.run.memory.boxes
    held = jax.vmap(lambda boxes: jax.vmap(boxes.hold)(problem.minimizers).any(axis=1))(boxes)
    assert held.mean() > 0.9


def test_overlapping_boxes_are_sampled_uniformly():
    boxes = _Boxes(jnp.array([[0.0], [1], [5]]), jnp.array([[2.0], [4], [9]]), 2)
    points = jax.vmap(lambda i: boxes.draw(Draws(as_key_pair(0), i)))(jnp.arange(8000))
    assert_share(np.floor(points) == np.arange(4), 0.25)
