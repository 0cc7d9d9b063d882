"""The exact laws against simulation by the library's own methods and samplers."""

import jax
import numpy as np
import pytest
from scipy import integrate, spatial
from support import assert_mean, assert_share, study, thorough

import infimum as im
from infimum import problems, theory

N = 20_000
LINE = im.Problem(lambda x: x[0], im.Box([0], [1]))


@pytest.fixture(scope="module")
def uniform():
    """Pure random search on uniform values, 40 a run."""
    record = {"records": im.Records(3), "hits": im.HittingTimes([0.02]), "best": im.BestAt([10, 40])}
    return study(LINE, im.PureRandomSearch(), runs=N, max_evals=40, keep=40, record=record)


def test_hitting(uniform):
    assert_share(uniform.fun <= 0.02, theory.hit_probability(0.02, 40))
    assert_share(uniform.recorded["best"][:, 0] <= 0.02, theory.hit_probability(0.02, 10))
    np.testing.assert_array_equal(uniform.hitting_times(0.02).hit, uniform.fun <= np.float32(0.02))
    assert abs(uniform.hitting_times(0.02).quantile(0.4).value - theory.points_to_hit(0.02, 0.6)) <= 1
    running_time = uniform.hitting_times(0.02).expected_running_time()
    assert abs(running_time.value - 50) < 4 * running_time.stderr


def test_order_statistics(uniform):
    y = uniform.smallest
    assert_share(y[:, 2] <= 0.06, theory.order_statistic_cdf(0.06, 3, 40))
    assert_share((y[:, 1] <= 0.05) & (y[:, 4] <= 0.12), theory.order_statistics_joint_cdf(0.05, 0.12, 2, 5, 40))
    assert_share(np.sqrt(y[:, 0]) / (np.sqrt(y[:, 4]) - np.sqrt(y[:, 0])) <= 1, theory.pivot_cdf(1, 2, 5))
    below = np.sum(y[1:] < y[:-1, 2:3], axis=1)[::2]
    assert_share(below[:, None] == np.arange(5), theory.exceedance_pmf(np.arange(5), 3, 40, 40))


def test_records(uniform):
    records, counts = uniform.recorded["records"], np.arange(1, 8)
    assert_mean(records["count"], theory.record_count_mean(40))
    assert_mean((records["count"] - theory.record_count_mean(40)) ** 2, theory.record_count_deviation(40) ** 2)
    assert_share(records["count"][:, None] == counts, theory.record_count_pmf(counts, 40))
    assert_share(records["times"][:, 2:] == counts + 2, theory.record_time_pmf(counts + 2, 3))


def test_the_samplers_that_skip_draws():
    assert_mean(theory.sample_smallest(0, 10, 3, N), np.arange(1, 4) / 11)
    scaled = (1e30 * theory.sample_smallest(0, 1e30, 3, N)[:, 2]) ** (1 / 2.5)
    assert_share(scaled <= 1.3, theory.weibull_cdf(1.3, 2.5, 3))
    assert_share(scaled <= 1.3, integrate.quad(theory.weibull_density, 0, 1.3, (2.5, 3))[0])
    assert_mean(scaled**2, theory.weibull_moment(2.5, 3, 2))

    times, values = theory.sample_records(0, 60, N)
    assert_share(values[:, 2] <= 0.1, theory.record_value_cdf(0.1, 3))
    assert_share(np.sum(times <= 10**7, axis=1) == 15, theory.record_count_pmf(15, 10**7))


def test_kth_records_against_a_plain_scan():
    values = np.random.default_rng(0).random((4000, 300))
    ranks = np.stack([np.sum(values[:, :j] < values[:, j : j + 1], axis=1) for j in range(4, 300)], axis=1)
    assert_mean(np.sum(ranks < 5, axis=1), theory.record_count_mean(300, 5))
    assert_mean(np.argmax(ranks[:, 1:] < 5, axis=1) + 1, theory.record_wait_mean(2, 5))
    times, records = theory.sample_records(0, 60, N, k=5)
    assert_mean(np.sum(times <= 300, axis=1), theory.record_count_mean(300, 5))
    assert_share(np.sort(values[:, :5])[:, -1] <= 0.8, theory.record_value_cdf(0.8, 1, 5))
    assert_share(records[:, 3] <= 0.4, theory.record_value_cdf(0.4, 4, 5))


def test_maximal_spacings():
    points = np.sort(np.asarray(im.sample(LINE.domain, 0, 1000 * 1000)).reshape(1000, 1000))
    gaps = np.diff(points, prepend=0, append=1).max(axis=1)
    assert_share(gaps <= 0.008, theory.maximal_spacing_cdf(0.008, 1000, 1))


def test_level_volumes():
    assert_share(study(problems.g(), im.PureRandomSearch(), runs=N, max_evals=1).fun <= 1.2, theory.g_level_volume(1.2))
    values = study(problems.f_kl(3, 5), im.PureRandomSearch(), runs=N, max_evals=1).fun
    assert_share(values[:, None] <= [0.3, 0.8], theory.f_kl_level_volume([0.3, 0.8], 3, 5))


def test_the_mixture_bound_is_met_by_a_method_that_never_helps():
    far = im.PureRandomSearch(lambda key: np.ones(1))
    done = study(LINE, im.MixedWithUniform(far, lambda count: 1 / (count + 1)), runs=N, max_evals=2, x0=[1])
    assert_share(done.fun <= 0.1, 0.1)
    done = study(LINE, im.MixedWithUniform(far, 0.2), runs=N, max_evals=51, x0=[1])
    assert_share(done.fun <= 0.1, theory.mixture_hit_bound(0.1, [0.2] * 50))


def test_multistart_finds_all_basins():
    basins = np.searchsorted([0.6, 0.9], np.asarray(im.sample(LINE.domain, 0, 9 * N)).reshape(N, 9))
    found = np.all([np.any(basins == basin, axis=1) for basin in range(3)], axis=0)
    assert_share(found, theory.all_found_probability([0.6, 0.3, 0.1], 9))


@pytest.mark.parametrize("dim", [2, 10])
def test_improving_hit_and_run(dim):
    problem, start = problems.spherical_program(dim), np.eye(dim)[0]
    options = {"record": {"records": im.Records(1)}, "target": 0.1}
    done = study(problem, im.ImprovingHitAndRun(), runs=4000, max_evals=10**6, x0=start, **options)
    assert_mean(done.nit, theory.hit_and_run_trials(dim, 0.1))
    assert_mean(done.recorded["records"]["count"] - 1, theory.hit_and_run_improvements(dim, 0.1))
    one_trial = study(problem, im.ImprovingHitAndRun(), runs=N, max_evals=2, x0=0.5 * start, **options)
    assert_share(one_trial.fun <= 0.48, theory.hit_and_run_probability(dim, 0.48, 0.5))


@pytest.mark.parametrize("given", [True, thorough(False)])
def test_an_ellipsoid_with_its_own_hessian_has_the_law_of_the_ball(given):
    rotation = spatial.transform.Rotation.from_euler("xyz", [0.3, 0.7, 1.1]).as_matrix()
    hessian = rotation @ np.diag([1.0, 30, 900]) @ rotation.T
    problem = problems.elliptical_program(hessian)
    if not given:
        problem = im.Problem(lambda x: x @ hessian @ x, problem.domain)
    method = im.ImprovingHitAndRun(hessian if given else "exact")
    done = study(
        problem, method, runs=3000, max_evals=10**5, x0=0.99999 * rotation[:, 0], target=0.1 if given else 0.01
    )
    assert_mean(done.nit, theory.hit_and_run_trials(3, 0.1))


@pytest.mark.parametrize(("dim", "line_search"), [(2, "exact"), (10, "exact"), thorough(2, "shrinking")])
def test_adaptive_mixing_on_the_cone(dim, line_search):
    def first_move(ratio, info):
        return ratio + (ratio == 0) * (info.nit == 1) * info.value / 40

    start, record = 5 + 4 * np.eye(dim)[0], {"ratio": im.Statistic(0.0, first_move)}
    done = study(problems.cone(dim), im.AdaptiveMixing(line_search), runs=N, max_evals=99, x0=start, record=record)
    assert_mean(done.recorded["ratio"], theory.mixing_ratio(dim))
    assert_mean((done.recorded["ratio"] - theory.mixing_ratio(dim)) ** 2, theory.mixing_ratio_deviation(dim) ** 2)


@pytest.mark.thorough
def test_gaviano():
    def after_one_line(distance, info):
        return distance + (distance == 0) * (info.nit == 1) * info.fun**0.5

    record = {"distance": im.Statistic(0.0, after_one_line)}
    done = study(problems.sphere(5), im.Gaviano(), runs=N, max_evals=60, x0=0.5 * np.eye(5)[0], record=record)
    assert_mean(2 * done.recorded["distance"], theory.gaviano_ratio(5))


@pytest.mark.parametrize("by_rejection", [False, True])
def test_pure_adaptive_search_is_poisson(by_rejection):
    problem = problems.spherical_program(2)
    method = im.PureAdaptiveSearch(sampler="rejection" if by_rejection else problem.level_sampler)
    points, counts = np.maximum(study(problem, method, runs=N, max_evals=10**5, target=0.2).nit, 1), np.arange(1, 8)
    assert_mean(points, theory.adaptive_search_mean(0.04))
    assert_share(points[:, None] == counts, theory.adaptive_search_pmf(counts, 0.04))


@pytest.mark.parametrize("order", [1, thorough(16)])
def test_pure_adaptive_search_by_walking_has_the_law_of_records(order):
    search = im.PureAdaptiveSearch(order).bind(problems.spherical_program(2))

    def level(key):
        state = jax.lax.while_loop(lambda s: s.nit < 4 * order, lambda s: search.step(s, key)[0], search.init(key))
        return state.run.memory.values.max()

    shares = jax.vmap(level)(np.arange(2000)) ** 2
    assert_share(shares <= 0.04, theory.record_value_cdf(0.04, 3 * order + 1, order))


@pytest.mark.thorough
def test_hesitation_and_backtracking_slow_the_search_as_their_chains_say():
    def below(key, level, x):
        return level * jax.random.uniform(key, (1,))

    def mean_points(**options):
        search = im.PureAdaptiveSearch(sampler=below, **options).bind(LINE)

        def is_above(state):  # A draw that a backtrack discards may be lower than the paper's point.
            return (state.nfev == 0) | (state.run.memory.values[0] > 0.05)

        def points(key):
            return jax.lax.while_loop(is_above, lambda state: search.step(state, key)[0], search.init(key)).nit

        return np.maximum(jax.vmap(points)(np.arange(N)), 1)

    assert_mean(mean_points(hesitation=0.5), 1 - 2 * np.log(0.05))
    # With a chance of 0.2 (1 - level) the next value is uniform above the level; solve the chain on a grid.
    edges = np.linspace(0.05, 1, 1901)
    y, width = (edges[1:] + edges[:-1]) / 2, edges[1] - edges[0]
    lower, back = np.tri(len(y)) - np.eye(len(y)) / 2, 0.2 * (1 - y[:, None]) ** 2
    moves = width * ((1 - back) * lower / y[:, None] + back * (1 - lower) / (1 - y[:, None]))
    expected = 1 + width * np.linalg.solve(np.eye(len(y)) - moves, np.ones(len(y))).sum()
    assert_mean(mean_points(backtracking=lambda level: 0.2 * (1 - level) ** 2), expected)


@pytest.mark.parametrize(("proposal", "mean", "error"), [("uniform", 334.4, 0.6), ("normal", 343.4, 0.6)])
def test_solis_wets_matches_an_independent_program(proposal, mean, error):
    problem = im.Problem(problems.sphere(10).fun, im.Box(np.full(10, -np.inf), np.inf))
    done = study(problem, im.SolisWets(proposal, 1.0), runs=4000, max_evals=10**4, x0=np.eye(10)[0], target=1e-6)
    assert_mean(done.nfev, mean, error)


def test_hide_and_seek_has_boltzmanns_law():
    search = im.HideAndSeek(0.25).bind(LINE)

    def end(key):
        return jax.lax.scan(lambda s, _: (search.step(s, key)[0], None), search.init(key), length=50)[
            0
        ].run.memory.value

    assert_mean(jax.vmap(end)(np.arange(4000)), 0.25 - 1 / np.expm1(4))


@pytest.mark.thorough
def test_devroyes_scheme_converges_where_the_best_reading_stalls():
    def samples(count):
        return (count + 1.0) ** 1.5

    scheme = im.StatisticalSearch(
        epsilon=lambda count: (count + 1.0) ** -0.5, base_samples=samples, trial_samples=samples
    )
    problem = problems.noisy_sphere(1)
    assert_mean(study(problem, im.PureRandomSearch(), runs=2000, max_evals=1111).x[:, 0] ** 2, 0.2537)
    assert_mean(study(problem, scheme, runs=2000, max_evals=1111).x[:, 0] ** 2, 0.0587, 0.002)
    assert_mean(study(problem, scheme, runs=32, max_evals=101_273, tile=16).x[:, 0] ** 2, 0.0105, 0.0003)


@pytest.mark.parametrize(
    ("schedule", "theorem", "failing"),
    [
        ((1, 2, 0, "none"), "Theorem 1, almost surely", (1, 1, 0, "none")),
        ((1, 2, 2.1), "Theorem 1, almost surely", (1, 2, 2)),
        ((1, 1.1, 2.2, "bounded"), "Theorem 1, almost surely", (1, 1.1, 2, "bounded")),
        ((1, 0.5, 0, "none"), "Theorem 2, almost surely", (1, 0, 0, "none")),
        ((1, 0.25, 1.6), "Theorem 2, almost surely", (1, 0.25, 1.5)),
        ((0.5, 0.25, 1.1), "Theorem 2, in probability", (0.5, 0.25, 1)),
        ((1, 0.25, 0.6, "bounded"), "Theorem 2, almost surely", (1, 0.25, 0.5, "bounded")),
    ],
)
def test_devroyes_conditions_are_strict(schedule, theorem, failing):
    assert theorem in theory.devroye_theorems(*schedule) and theorem not in theory.devroye_theorems(*failing)


def test_laws_broadcast_and_survive_huge_arguments():
    assert theory.hit_and_run_trials([[2], [3]], [0.5, 0.1, 1]).shape == (2, 3)
    assert theory.points_to_hit_ball(10_000, 0.1, 0.1, log=True) == pytest.approx(
        theory.log_points_stirling(10_000, 0.1, 0.1)
    )
    assert -1 / np.log(theory.mixing_ratio(10**6)) == pytest.approx(3e6 - 2.3, abs=0.5)
    with pytest.raises(ValueError, match="dim"):
        theory.mixing_ratio(0)
