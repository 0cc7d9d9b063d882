"""The sources' exact laws and bounds, corrected, in float64. Arguments broadcast like NumPy's."""

from infimum.theory.hit_and_run import hit_and_run_gamma, hit_and_run_improvements, hit_and_run_improvements_bound, hit_and_run_probability, hit_and_run_trials, hit_and_run_trials_bound
from infimum.theory.line_searches import gaviano_ratio, gaviano_searches, mixing_iterations_bound, mixing_ratio, mixing_ratio_deviation
from infimum.theory.order_statistics import order_statistic_cdf, order_statistics_joint_cdf, pivot_cdf, sample_smallest, weibull_cdf, weibull_density, weibull_moment
from infimum.theory.pure_random import all_found_probability, f_kl_level_volume, g_level_volume, hit_probability, log_points_stirling, maximal_spacing_cdf, mixture_hit_bound, points_to_hit, points_to_hit_ball, spacing_constant, starts_needed
from infimum.theory.records import adaptive_search_mean, adaptive_search_pmf, exceedance_pmf, record_count_deviation, record_count_mean, record_count_pmf, record_time_pmf, record_value_cdf, record_wait_mean, sample_records
from infimum.theory.statistical_search import devroye_theorems

__all__ = ["adaptive_search_mean", "adaptive_search_pmf", "all_found_probability", "devroye_theorems", "exceedance_pmf", "f_kl_level_volume", "g_level_volume", "gaviano_ratio", "gaviano_searches", "hit_and_run_gamma", "hit_and_run_improvements", "hit_and_run_improvements_bound", "hit_and_run_probability", "hit_and_run_trials", "hit_and_run_trials_bound", "hit_probability", "log_points_stirling", "maximal_spacing_cdf", "mixing_iterations_bound", "mixing_ratio", "mixing_ratio_deviation", "mixture_hit_bound", "order_statistic_cdf", "order_statistics_joint_cdf", "pivot_cdf", "points_to_hit", "points_to_hit_ball", "record_count_deviation", "record_count_mean", "record_count_pmf", "record_time_pmf", "record_value_cdf", "record_wait_mean", "sample_records", "sample_smallest", "spacing_constant", "starts_needed", "weibull_cdf", "weibull_density", "weibull_moment"]
