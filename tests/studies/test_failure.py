"""Rare failures, against exact laws and against counting."""

import itertools
import os
import pickle
import signal

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exact_tails import hit_and_run_tail, laws
from matplotlib.figure import Figure
from support import Population, assert_mean, finish, start_python, study, thorough

import infimum as im
from infimum.base.settings import branch_free
from infimum.engine import driver
from infimum.inference.measurement import Measurement
from infimum.studies import cloning, tails

GEOMETRIC = laws()["pure random search"].arguments
LINE = im.Box([0], [1])


def failure(*arguments, **options):
    return im.failure_probability(*arguments, **{"key": 0, "progress": False} | options)


def budget(*arguments, **options):
    return im.sufficient_budget(*arguments, **{"key": 0, "progress": False} | options)


def assert_near(risk, exact, error=0.0, rtol=0.1):
    assert risk.success and np.all(risk.stderr <= rtol * risk.value), risk
    assert np.all(np.abs(risk.value - exact) <= 4 * np.hypot(risk.stderr, error) + 1e-12 * exact), (risk, exact)
    assert np.all((risk.lower >= 0) & (risk.lower <= risk.value) & (risk.value <= risk.upper) & (risk.upper <= 1))


def height(x):
    return x[0]


class Gambler(im.Method):
    """On a line. After ``wait`` evaluations each hits with chance 1/2, but a ``trap``ped run never does."""

    trap: float = 0.0
    wait: int = 0
    quits: int = 10**9

    def start(self, problem, trial):
        return jnp.asarray(False)

    def propose(self, problem, run, random):
        is_trapped = jnp.where(run.nfev == 1, random.uniform() < self.trap, run.memory)
        return is_trapped, jnp.where(is_trapped | (run.nfev < self.wait), 1.0, random.uniform(1) // 0.5)

    def update(self, problem, run, trial):
        return run.ending(run.nfev + 1 >= self.quits, im.Status.CONVERGED)


def gamble(**numbers):
    return {"problem": im.Problem(height, LINE), "method": Gambler(**numbers), "target": 0.5, "x0": [1.0]}


def test_the_reference_for_hit_and_run_has_the_known_mean():
    assert hit_and_run_tail(0.3, 400).sum() == pytest.approx(im.theory.hit_and_run_trials(2, 0.3), rel=1e-4)


@pytest.mark.parametrize("name", [next(iter(laws())), *map(thorough, list(laws())[1:])])
def test_one_call_follows_an_exact_law_down_to_1e_15(name):
    budgets, exact = laws()[name].at(0.9, 1e-2, 1e-5, 1e-8, 1e-12, 1e-15)
    risk = failure(**laws()[name].arguments, max_evals=budgets, rtol=0.2)
    assert_near(risk, exact, rtol=0.2)
    assert np.all(np.diff(risk.value) < 0) and risk.nfev < 3e7


@pytest.mark.thorough
def test_it_is_unbiased_and_its_interval_holds():
    """A smaller version of bench/coverage/rare_failures.py coverage."""
    budgets, exact = laws()["pure random search"].at(1e-2, 1e-5)
    found = [failure(**GEOMETRIC, max_evals=budgets, rtol=0.2, key=key) for key in range(40)]
    assert_mean([risk.value for risk in found], exact)
    # At a true level of 95%, more than 7 misses have a chance of 0.001.
    assert np.all(np.sum([(risk.lower > exact) | (risk.upper < exact) for risk in found], axis=0) <= 7)
    assert 0.6 < np.std([(risk.value - exact) / risk.stderr for risk in found]) < 1.4


@pytest.mark.thorough
def test_a_chance_far_below_float32_is_measured():
    assert_near(failure(**gamble(), max_evals=171, rtol=0.3), 0.5**170, rtol=0.3)


def test_resampling_keeps_each_expected_weight_and_the_total():
    best, weights = np.array([3, np.inf, 1, 3, 2, np.inf]), np.array([1e-3, 1e-6, 2, 0.02, 0.5, 1e-5])
    tables, uniform = (
        [np.tile(np.pad(row, (0, 34)), (20_000, 1)) for row in (best, weights)],
        np.arange(0.5, 20_000) / 20_000,
    )
    parents, lengths, _ = cloning.resampled(*tables, np.full(20_000, 30), 1e-9, uniform)
    kept = np.bincount(parents.ravel(), lengths.ravel(), parents.size).reshape(20_000, 40)[:, :6]
    np.testing.assert_allclose(kept.sum(axis=1), weights.sum(), rtol=1e-12)
    np.testing.assert_allclose(kept.mean(axis=0), weights, rtol=0.01)
    tied = cloning.resampled(np.ones((1, 6)), weights[None], np.array([6]), 1e-9, uniform[:1])[1]
    assert np.ptp(tied) < 1e-12  # A tie favours none.


COUNTED = {
    "Solis-Wets": (im.problems.sphere(5), im.SolisWets(), {"target": 1e-6}),
    "default": (im.problems.shekel(5), None, {"target": -4.0, "tile": 32}),
    "population": (im.problems.sphere(2), Population(), {"target": 1e-3}),
    "restarts": (im.problems.hartmann(3), im.Multistart(im.SolisWets(min_step_size=1e-2)), {"target": -3.8}),
    "chains": (im.problems.sphere(2), im.SolisWets(), {"target": 1e-3, "batch": 4, "stop": im.Stagnation(200)}),
}


@pytest.mark.thorough
@pytest.mark.parametrize("name", COUNTED)
def test_it_agrees_with_counting_though_keys_change_between_steps(name):
    problem, method, options = COUNTED[name]
    record = {"hits": im.HittingTimes([options["target"]])}
    done = study(problem, method, runs=2000, max_evals=2000, record=record, **options)
    times = im.inference.RunLengths(done.recorded["hits"][:, 0], done.success)
    budgets = [int(times.quantile(share).value) for share in (0.5, 0.9, 0.98)]
    risk, counted = failure(problem, method, max_evals=budgets, rtol=0.2, **options), times.distribution(budgets)
    assert_near(risk, 1 - counted.value, counted.stderr, rtol=0.2)


@pytest.mark.thorough
def test_a_budget_may_end_inside_a_block():
    budgets = np.array([1, 3, 8, 9, 30, 45])
    assert_near(failure(**GEOMETRIC, max_evals=budgets, batch=8), 0.75**budgets)


def test_a_common_failure_costs_about_what_counting_does():
    risk, exact = failure(**GEOMETRIC, max_evals=6, rtol=0.02), 0.75**6
    assert_near(risk, exact, rtol=0.02)
    assert risk.nfev < 3 * (1 - exact) / exact / 0.02**2 * (1 - exact) / 0.25
    assert isinstance(risk, Measurement) and np.shape(risk.value) == ()
    assert pickle.loads(pickle.dumps(risk)).message == risk.message


def test_a_certain_failure_has_an_interval():
    risk = failure(**gamble(trap=1.0), max_evals=20)
    assert risk.success and 0.9 < risk.lower < risk.value == risk.upper == 1


@pytest.mark.thorough
def test_the_key_alone_fixes_the_answer(monkeypatch):
    def answer(**options):
        risk = failure(**GEOMETRIC, max_evals=[10, 16], rtol=0.02, **options)
        return np.array(risk[:4]).tolist(), risk.nfev

    first = answer(threads=1)
    assert answer(threads=3) == first != answer(key=1)
    monkeypatch.setattr(
        driver.np, "clip", lambda a, low, high, clip=np.clip: 3 if high == 2**30 else clip(a, low, high)
    )
    assert answer() == first  # With stages cut into many calls.


@pytest.mark.thorough
def test_devices_do_not_change_the_answer():
    code = """
import jax, infimum as im
for devices in (jax.devices()[:1], None):
    options = dict(key=0, target=0.5, max_evals=20, rtol=0.015, devices=devices)
    print(im.failure_probability(im.problems.spherical_program(2), im.PureRandomSearch(), **options).value)
"""
    one, two = finish(start_python("-c", code, JAX_NUM_CPU_DEVICES="2", XLA_FLAGS=os.environ["XLA_FLAGS"])).split()
    assert one == two and float(one) == pytest.approx(0.75**20, rel=0.06)


@pytest.mark.thorough
def test_the_accelerators_form_and_x64(x64):
    with branch_free():
        assert_near(failure(**GEOMETRIC, max_evals=[3, 50], tile=1024), 0.75 ** np.array([3, 50]))


def test_a_run_that_ends_early_fails_for_good():
    risk = failure(**gamble(quits=21), max_evals=[11, 21, 10**6])
    assert_near(risk, 0.5 ** np.array([10, 20, 20]))
    assert "Multistart" in risk.message
    never = budget(**gamble(quits=21), alpha=[3e-3, 1e-9])
    assert never.value[0] == 10 and np.isnan(never.value[1]) and never.upper[1] == np.inf
    assert not never.success and "No budget suffices" in never.message


def test_a_sudden_fall_after_a_long_wait_is_followed():
    assert_near(failure(**gamble(wait=200), max_evals=229, rtol=0.2), 0.5**29, rtol=0.2)


def test_if_no_run_is_left_there_is_a_bound():
    risk = failure(**GEOMETRIC | {"target": 2.0}, max_evals=[1, 5])
    assert risk.status == im.Status.TOO_FEW_VALUES and np.isnan(risk.value).all()
    assert np.all((risk.lower == 0) & (risk.upper > 0) & (risk.upper < 1e-3)) and "at most" in repr(risk)


def test_a_trap_that_few_runs_meet_gives_no_tight_interval():
    risk = failure(**gamble(trap=2e-4), max_evals=[5, 60], max_total_evals=10**6)
    assert risk.status == im.Status.POOR_MIXING and risk.is_reliable.tolist() == [True, False]
    assert risk.lower[1] < 2e-4 < risk.upper[1] and risk.upper[1] > 20 * risk.lower[1] and "between" in repr(risk)


def test_a_heavy_failure_in_an_earlier_round_is_not_forgotten():
    design = cloning.Design(32, 100, clones=True)
    weights = np.array([1e-2, 1e-9]) * np.linspace(90, 110, 32)[:, None]
    parts = [cloning.FailureWeights(weights, np.sum(weights**2, axis=0) / 100, 0.0, 0, False, False)]
    alone = tails.summarised(parts, design, 2, [])
    doubted = tails.summarised(parts, design, 2, [alone._replace(value=np.array([1e-2, 1e-4]), runs=800)])
    assert alone.is_reliable.all() and doubted.is_reliable.tolist() == [True, False] and doubted.upper[1] > 1e-4


@pytest.mark.parametrize("cap", [1, 300, 20_000, 400_000])
def test_the_cap_on_effort_is_kept_and_the_interval_still_holds(cap):
    budgets = np.array([2, 120])
    risk = failure(**GEOMETRIC, max_evals=budgets, max_total_evals=cap)
    assert risk.nfev <= cap and not risk.success and "max_total_evals" in risk.message
    assert np.all((risk.lower <= 0.75**budgets) & (0.75**budgets <= risk.upper) & (risk.upper <= 1))
    inverse = budget(**GEOMETRIC, alpha=1e-15, max_total_evals=cap)
    assert inverse.nfev <= cap and not inverse.success and inverse.lower <= 121 <= inverse.upper


def test_time_limit_and_ctrl_c_end_a_long_call(monkeypatch):
    endless = gamble(trap=1.0) | {"max_evals": 2 * 10**9, "max_total_evals": 10**15}
    risk = failure(**endless, time_limit=0.3)
    assert risk.status == im.Status.TIME_LIMIT and (risk.lower, risk.upper) == (0, 1)
    monkeypatch.setattr(driver.Driver, "show", lambda *_: signal.raise_signal(signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        failure(**endless, progress=True)


def test_the_budget_that_suffices_is_the_inverse():
    alphas = np.array([0.9, 0.4, 8.7e-4, 1e-12])
    exact, found = np.ceil(np.log(alphas) / np.log(0.75)), budget(**GEOMETRIC, alpha=alphas, rtol=0.15)
    assert found.success and np.all(np.abs(found.value - exact) <= 1) and found.value[2] == exact[2] == 25
    assert np.all((found.lower <= exact) & (exact <= found.upper) & (found.upper - found.lower <= 2))
    short = budget(**GEOMETRIC, alpha=1e-6, max_evals=30)
    assert (short.lower, short.upper) == (31, np.inf) and "Raise max_evals" in short.message


@pytest.mark.thorough
def test_a_slow_search_is_not_cloned_often(monkeypatch):
    stages, select = itertools.count(), cloning.Ensembles._select
    monkeypatch.setattr(cloning.Ensembles, "_select", lambda *a: (next(stages), select(*a))[1])
    found = budget(**GEOMETRIC | {"target": 0.05}, alpha=1e-3, rtol=0.3)
    assert abs(found.value - im.theory.points_to_hit(0.0025, 1e-3)) < 4 * found.stderr and next(stages) < 300


@pytest.mark.thorough
def test_a_host_objective_gets_only_the_calls_that_are_counted():
    calls = []
    problem = im.Problem(im.on_host(lambda x: calls.append(1) or float(x[0])), LINE)
    risk = failure(problem, im.PureRandomSearch(), target=0.5, max_evals=6, rtol=0.3, max_total_evals=6000)
    assert_near(risk, 0.5**6, rtol=0.3)
    assert len(calls) == risk.nfev


@pytest.mark.thorough
def test_a_pytree_with_an_integer_args_and_nan():
    def fun(x, shift):
        return jnp.where(x["n"] == 0, jnp.nan, x["y"] + shift)

    box = im.Box({"n": 0, "y": 0.0}, {"n": 1, "y": 1.0}, integer={"n": True, "y": False})
    risk = failure(im.Problem(fun, box, args=(1.0,)), im.PureRandomSearch(), target=1.5, max_evals=[2, 40])
    assert_near(risk, 0.75 ** np.array([2, 40]))


@pytest.mark.thorough
def test_under_noise_each_budget_has_its_own_runs():
    problem, options = im.problems.noisy_sphere(1, "Q", 0.1), {"method": im.PureRandomSearch(), "target": 0.3}
    counted = [im.inference.mean(~study(problem, runs=20_000, max_evals=n, **options).success) for n in (10, 60)]
    assert_near(failure(problem, max_evals=[10, 60], **options), *np.array([one[:2] for one in counted]).T)
    with pytest.raises(ValueError, match="failure_probability"):
        budget(problem, alpha=0.1, **options)


class Hoarder(im.Method):
    """Pure random search from a key of its own, which its clones share."""

    def start(self, problem, trial):
        return jax.random.key(0)

    def propose(self, problem, run, random):
        key = jnp.where(run.nfev == 1, random.key(), run.memory)
        return key, jax.random.uniform(jax.random.fold_in(key, run.nfev), (1,))


@pytest.mark.thorough
def test_a_method_with_its_own_key_keeps_its_law_and_gets_no_false_precision():
    options = {"target": 0.5, "max_evals": [7, 30], "max_total_evals": 10**6}
    risk = failure(im.Problem(height, LINE), Hoarder(), **options)
    assert risk.is_reliable.tolist() == [True, False] and risk.lower[1] <= 0.5**30 <= risk.upper[1]
    assert abs(risk.value[0] - 0.5**7) < 4 * risk.stderr[0]


def test_new_numbers_do_not_recompile(compilations):
    failure(**gamble(), max_evals=3)
    compilations.clear()
    failure(**gamble(trap=0.01) | {"target": 0.25}, max_evals=[4, 9], key=5, rtol=0.3)
    assert not compilations


@pytest.mark.parametrize(
    "wrong",
    [
        {"max_evals": [5, 5]},
        {"max_evals": []},
        {"max_evals": 2.5},
        {"max_evals": None},
        {"target": None},
        {"target": np.nan},
        {"target": [0.1, 0.2]},
        {"rtol": 0},
        {"max_total_evals": 0},
        {"method": im.SolisWets},
    ],
    ids=str,
)
def test_a_bad_argument_is_named(wrong):
    with pytest.raises((TypeError, ValueError), match=next(iter(wrong))):
        failure(**GEOMETRIC | {"max_evals": 5} | wrong)


def test_what_cannot_work_is_refused():
    with pytest.raises(ValueError, match="alpha"):
        budget(**GEOMETRIC, alpha=0)
    with pytest.raises(TypeError, match="PerRun"):
        failure(**GEOMETRIC | {"target": im.PerRun([0.1, 0.2])}, max_evals=5)
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda key: failure(**GEOMETRIC, max_evals=5, key=key))(0)


def test_the_figure_shows_the_tail_its_bound_and_what_is_only_bounded():
    risk, ax = failure(**GEOMETRIC, max_evals=[5, 20, 5000], max_total_evals=3 * 10**5), Figure().subplots()
    im.plot.failure_curve(risk, bound=lambda a: im.theory.points_to_hit(0.25, a), theory=lambda n: 0.75**n, ax=ax)
    lines = {line.get_label(): line for line in ax.lines} | {line.get_marker(): line for line in ax.lines}
    assert ax.get_yscale() == "log" and lines["v"].get_ydata().tolist() == [risk.upper[2]]
    np.testing.assert_array_equal(lines["o"].get_ydata()[:2], risk.value[:2])
    assert np.all(0.75 ** lines["bound"].get_xdata() <= lines["bound"].get_ydata())
    im.plot.failure_curve(budget(**GEOMETRIC, alpha=[0.1, 1e-6], max_evals=30), theory=lambda n: 0.75**n, ax=ax)
