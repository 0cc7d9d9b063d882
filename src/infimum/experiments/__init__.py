"""The tables and numerical figures of the five sources, as studies."""

from infimum.experiments import certainty, devroye, solis_wets, zabinsky, zhigljavsky
from infimum.experiments.report import Experiment

EXPERIMENTS: dict[str, Experiment] = {
    experiment.name: experiment
    for source in (solis_wets, zabinsky, devroye, zhigljavsky, certainty)
    for experiment in source.EXPERIMENTS
}
MAIN_JOB = ("sw-table2", "ihr", "coverage")
