"""Three searches whose chance of failure is known at every budget, with no use of the library's theory."""

import functools
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

import infimum as im


class Law(NamedTuple):
    """The arguments of a search, and its chance of failure at budgets 1, 2, ..."""

    arguments: dict[str, Any]
    chances: Any

    def at(self, *levels):
        """The first budgets whose chances are at most ``levels``, and those chances."""
        indices = np.argmax(self.chances <= np.array(levels)[:, None], axis=1)
        return indices + 1, self.chances[indices]


def hit_and_run_tail(target, budgets, nodes=600):
    """Improving Hit-and-Run in the unit disc, from its edge, by backward recursion on the radius.

    A line that passes the centre at distance h has the share sqrt((s² - h²) / (1 - h²)) of its chord within radius s.
    From radius r, h is r sin(angle), and the angle is uniform.
    """
    radii = target + (1 - target) * np.linspace(0, 1, nodes) ** 2
    turns, weights = np.polynomial.legendre.leggauss(48)
    turns, s, r = (turns + 1) * np.pi / 4, np.minimum.outer(radii, radii)[..., None], radii[:, None, None]
    h = s * np.sin(turns)  # This substitution removes the root's singularity.
    within = (s * np.cos(turns)) ** 2 / np.sqrt((1 - h**2) * (r**2 - h**2)) @ weights / 2
    moves = np.diff(within, axis=1) / 2
    step = np.diag(1 - np.diag(within)) + np.pad(moves, ((0, 0), (0, 1))) + np.pad(moves, ((0, 0), (1, 0)))
    fails, chances = np.ones(nodes), []
    for _ in range(budgets):  # The first evaluation is the start.
        chances.append(fails[-1])
        fails = step @ fails
    return np.array(chances)


@functools.cache
def laws():
    """Each by its method's name."""
    disc, ball, budgets = im.problems.spherical_program(2), im.problems.spherical_program(10), np.arange(1, 401)
    adaptive = im.PureAdaptiveSearch(sampler=ball.level_sampler)
    return {
        "pure random search": Law({"problem": disc, "method": im.PureRandomSearch(), "target": 0.5}, 0.75**budgets),
        "pure adaptive search": Law(
            {"problem": ball, "method": adaptive, "target": np.exp(-2)}, stats.poisson.sf(budgets - 1, 20)
        ),
        "Improving Hit-and-Run": Law(
            {"problem": disc, "method": im.ImprovingHitAndRun(), "target": 0.3, "x0": [1.0, 0.0]},
            hit_and_run_tail(0.3, 400),
        ),
    }
