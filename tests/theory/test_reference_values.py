"""Every exact value that was computed apart from the library. A row is its inputs and then its value."""

import json
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import infimum as im
from infimum import inference, problems, theory

VALUES = json.loads((Path(__file__).parents[1] / "data" / "reference_values.json").read_text())
KNOWN = {
    **{f"shekel{wells}": problems.shekel(wells) for wells in (5, 7, 10)},
    **{f"hartmann{dim}": problems.hartmann(dim) for dim in (3, 6)},
    "six_hump_camel": problems.six_hump_camel(),
}


def value_at(problem, *x):
    return problem.fun(jnp.array(x), *problem.args)


def posterior(starts, found, prior):
    return inference.minima_posterior(starts, found, int(prior.split("..")[1]))


def rate(n):
    return -1 / np.log(theory.mixing_ratio(n))


def guess(values, alpha, **options):
    return im.estimate_minimum(values, tail_index=alpha, k=len(values), **options)


def nearest_minimiser(name):
    expected = next(value for other, value in VALUES["global_minimiser"] if other == name)
    return min(KNOWN[name].minimizers, key=lambda x: np.abs(x - expected).max())


OURS = {
    "f_kl_value": lambda k, l, xs: [value_at(problems.f_kl(k, l), x) for x in xs],
    "g_value": lambda x, y: value_at(problems.g(), x, y),
    "f_kl_level_set_volume": lambda k, l, delta: theory.f_kl_level_volume(delta, k, l),
    "prs_points_to_hit_ball": theory.points_to_hit_ball,
    "prs_log_points_to_hit_ball": lambda *inputs: theory.points_to_hit_ball(*inputs, log=True),
    "prs_log_points_stirling": theory.log_points_stirling,
    "prs_hit_probability": theory.hit_probability,
    "mixture_hit_probability_lower_bound_weights_1_over_j": lambda p, n: theory.mixture_hit_bound(
        p, 1 / np.arange(1, n + 1)
    ),
    "maximal_spacing_ball_constant_beta": theory.spacing_constant,
    "order_statistic_cdf": lambda k, n, p: theory.order_statistic_cdf(p, k, n),
    "order_statistics_joint_cdf": lambda i, j, n, p, q: theory.order_statistics_joint_cdf(p, q, i, j, n),
    "kth_minimum_limit_cdf": lambda k, alpha, t: theory.weibull_cdf(t, alpha, k),
    "kth_minimum_limit_mean": lambda k, alpha: theory.weibull_moment(alpha, k),
    "pivot_cdf_gap_over_spread": lambda k, alpha, u: theory.pivot_cdf(u, alpha, k),
    "Lambda_matrix": inference.moment_matrix,
    "optimal_linear_weights": inference.linear_weights,
    "ones_LambdaInverse_ones": lambda k, alpha: 1 / inference.least_squared_error(k, alpha),
    "optimal_unbiased_linear_weights": lambda k, alpha: inference.linear_weights(k, alpha, "unbiased"),
    "csorgo_mason_weights": lambda k, alpha: inference.linear_weights(k, alpha, "csorgo_mason"),
    "csorgo_mason_weights_alpha2_repaired_log_i_over_i_minus_1": lambda k, alpha: inference.linear_weights(
        k, alpha, "csorgo_mason"
    ),
    "two_point_unbiased_coefficient_C": lambda k, alpha: -inference.linear_weights(k, alpha, "two_point")[-1],
    "asymptotic_efficiencies": lambda k, alpha: [
        inference.efficiency(k, alpha, name) for name in ("record", "unbiased", "two_point", "csorgo_mason")
    ],
    "optimal_linear_efficiency_with_wrong_alpha": lambda k, true, used: inference.efficiency(k, true, assumed=used),
    "interval_factor_r": lambda k, alpha, miss: inference.interval_factor(k, alpha, 1 - miss),
    "interval_coverage_with_wrong_alpha": lambda k, true, used, miss: inference.interval_coverage(
        k, true, used, 1 - miss
    ),
    "mle_of_minimum_known_alpha": lambda y, alpha: guess(y, alpha, estimator="likelihood").estimate,
    "optimal_linear_estimate": lambda y, alpha: guess(y, alpha).estimate,
    "confidence_interval_for_minimum": lambda y, alpha, miss: [(g := guess(y, alpha, level=1 - miss)).lower, g.upper],
    "p_value_of_minimum_at_most_K": lambda y, alpha, bound: inference.minimum_p_value(y, bound, tail_index=alpha),
    "hill_tail_index_known_minimum": inference.hill,
    "pickands_tail_index": lambda y, k: inference.pickands(y, k=k),
    "tail_index_free_pivot": inference.index_free_pivot,
    "joint_mle_local_maximum": lambda y, n: inference.hall(y, n=n)[:3],
    "record_count_mean_and_sd": lambda n: [theory.record_count_mean(n), theory.record_count_deviation(n)],
    "record_time_pmf": lambda record, time: theory.record_time_pmf(time, record),
    "record_value_cdf": lambda record, p: theory.record_value_cdf(p, record),
    "exceedance_count_pmf": lambda n, k, future, counts: theory.exceedance_pmf(counts, k, n, future),
    "kth_record_mean_waiting_time": lambda k, record: theory.record_wait_mean(record, k),
    "multistart_probability_all_found_equal_basins": theory.all_found_probability,
    "multistart_probability_all_found": theory.all_found_probability,
    "multistart_starts_needed_equal_basins": lambda *a: [
        theory.starts_needed(*a, approximate=b) for b in (False, True)
    ],
    "multistart_posterior_of_number_of_minima": lambda *a: posterior(*a[:3]).probabilities[np.array(a[3]) - 1],
    "multistart_posterior_hidden_basin_mass": lambda *a: posterior(*a).unseen_share,
    "multistart_posterior_summary": lambda *a: [(p := posterior(*a)).mode, p.mean, p.all_found, p.unseen_share],
    "ama_mu_exact": theory.mixing_ratio,
    "ama_inverse_log_inverse_mu_exact": rate,
    "ama_cone_ratio_standard_deviation_exact": theory.mixing_ratio_deviation,
    "ama_inverse_log_inverse_mu_least_squares_slope_intercept": lambda n: [
        part.value for part in inference.linear_fit(n, rate(n))
    ],
    "ama_table2_bound_from_paper_fit": lambda n, *rest: theory.mixing_iterations_bound(
        n, *rest, ratio=np.exp(-1 / (3.5 * n + 3.2))
    ),
    "ama_theorem31_bound_with_exact_mu": theory.mixing_iterations_bound,
    "ama_markov_bound_with_exact_mu": lambda *inputs: theory.mixing_iterations_bound(*inputs, markov=True),
    "ihr_p_exact": lambda n, s, r, q: theory.hit_and_run_probability(n, s / q, r / q),
    "ihr_gamma_exact": theory.hit_and_run_gamma,
    "ihr_expected_sample_points_integral_equation": theory.hit_and_run_trials,
    "ihr_expected_improving_points_integral_equation": theory.hit_and_run_improvements,
    "pas_expected_improving_points_exact": lambda n, radius: theory.adaptive_search_mean(radius**n),
    "ihr_theorem33_bound_EK_over_p": lambda *inputs: theory.hit_and_run_trials_bound(*inputs, tight=True),
    "ihr_theorem35_bound": theory.hit_and_run_improvements_bound,
    "ihr_corollary36_bound": theory.hit_and_run_trials_bound,
    "gaviano_r_n_exact": theory.gaviano_ratio,
    "gaviano_log_eps_over_log_r_n": theory.gaviano_searches,
    "global_minimum": lambda name: KNOWN[name].minimum,
    "global_minimiser": nearest_minimiser,
}


@pytest.mark.parametrize("quantity", VALUES)
def test_reference_value(quantity, x64):
    # The reference solves the integral equation to about four digits.
    tolerance = 3e-4 if "integral_equation" in quantity or "EK_over_p" in quantity else 1e-8
    for *inputs, value in VALUES[quantity]:
        expected = list(value.values()) if isinstance(value, dict) else value
        np.testing.assert_allclose(OURS[quantity](*inputs), expected, rtol=tolerance, atol=1e-13, err_msg=str(inputs))


@pytest.mark.parametrize(
    "problem",
    [
        *KNOWN.values(),
        *(build(3) for build in (problems.sphere, problems.cone, problems.rastrigin, problems.rosenbrock)),
        *(problems.branin(), problems.perturbed_quadratic(2), problems.f_kl(12, 5), problems.g()),
    ],
)
def test_a_problem_has_its_minimum_at_its_minimisers(problem, x64):
    for x in problem.minimizers:
        assert value_at(problem, *x) == pytest.approx(problem.minimum, abs=1e-12)
