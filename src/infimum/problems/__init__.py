"""Test problems, each a ``Problem`` that also has ``minimum``, ``minimizers`` and ``tail_index``."""

from infimum.problems.bowls import (
    cone,
    elliptical_program,
    noisy_sphere,
    perturbed_quadratic,
    sphere,
    spherical_program,
)
from infimum.problems.classic import branin, hartmann, rastrigin, rosenbrock, shekel, six_hump_camel
from infimum.problems.coco import bbob
from infimum.problems.wells import f_kl, g

__all__ = [
    "bbob",
    "branin",
    "cone",
    "elliptical_program",
    "f_kl",
    "g",
    "hartmann",
    "noisy_sphere",
    "perturbed_quadratic",
    "rastrigin",
    "rosenbrock",
    "shekel",
    "six_hump_camel",
    "sphere",
    "spherical_program",
]
