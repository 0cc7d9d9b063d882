"""Laws of multistart and mixtures, against enumeration."""

import itertools

import numpy as np
import pytest

from infimum import theory


@pytest.mark.parametrize("shares", [[0.5, 0.3, 0.15, 0.05], [0.6, 0.1, 0.1, 0.1]])
def test_the_number_of_minima_found_has_the_enumerated_law(shares):
    chances, law = np.append(shares, 1 - sum(shares)), np.zeros(6)
    for ends in itertools.product(range(5), repeat=5):
        law[len(set(ends) - {4})] += np.prod(chances[list(ends)])
    np.testing.assert_allclose(theory.minima_found_pmf(np.arange(6), shares, 5), law, atol=1e-14)


def test_finding_all_is_the_last_case():
    assert theory.minima_found_pmf(30, 30, 200) == pytest.approx(theory.all_found_probability(30, 200), rel=1e-9)
    assert theory.minima_found_pmf([0, 1], 3, 0).tolist() == [1, 0]


def test_the_points_of_a_mixture_suffice():
    alphas = np.arange(1, 5001) ** -0.5
    n = int(theory.mixture_points_to_hit(0.05, 0.01, alphas))
    assert alphas[: n - 1].sum() < np.log(100) / 0.05 <= alphas[:n].sum()
    assert theory.mixture_hit_bound(0.05, alphas[:n]) >= 0.99
    assert theory.mixture_points_to_hit(0.05, 0.01, alphas[:9]) == np.inf
    assert theory.mixture_points_to_hit(0.01, 0.05, 0.5) == 600
