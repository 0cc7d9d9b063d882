"""Every long call means the same by time_limit, progress and Ctrl-C, and every result has a named status."""

import itertools
import signal

import jax.numpy as jnp
import numpy as np
import pytest

import infimum as im
from infimum.engine.driver import Driver

pytestmark = pytest.mark.thorough
BOWL, BLIND, ENDLESS = im.problems.sphere(2), im.PureRandomSearch(), 2 * 10**9
CALLS = {
    "minimize": lambda **o: im.minimize(BOWL, BLIND, key=0, max_evals=ENDLESS, **o),
    "minimum_interval": lambda **o: im.minimum_interval(im.problems.rosenbrock(60), key=0, tol=1e-30, **o),
    "failure_probability": lambda **o: im.failure_probability(
        BOWL, BLIND, key=0, target=-1, max_evals=ENDLESS, max_total_evals=10**15, **o
    ),
    "benchmark": lambda **o: im.benchmark(
        {"a": (BOWL, -1)}, {"b": BLIND}, key=0, max_evals=ENDLESS, targets=[0.1], **o
    ),
}


@pytest.fixture
def ctrl_c(monkeypatch):
    """It comes when progress is first reported."""
    first = itertools.count()
    monkeypatch.setattr(Driver, "show", lambda *_: next(first) == 0 and signal.raise_signal(signal.SIGINT))


@pytest.mark.filterwarnings("ignore:time_limit passed with 0 of 1 problems")
@pytest.mark.parametrize("name", CALLS)
def test_a_time_limit_gives_a_status_and_a_log_gets_no_bar(name, capsys):
    found = CALLS[name](time_limit=1e-3, progress=True)
    assert found.status.name == "TIME_LIMIT" and "time_limit" in found.message and "\n" in repr(found)
    assert capsys.readouterr().err == ""


@pytest.mark.parametrize("name", CALLS)
def test_ctrl_c_carries_the_result(name, ctrl_c):
    with pytest.raises(KeyboardInterrupt) as caught:
        CALLS[name](progress=True)
    assert caught.value.result.status.name == "INTERRUPTED"


def test_an_interrupted_study_keeps_its_finished_runs(monkeypatch):
    monkeypatch.setattr(Driver, "show", lambda _, done: done() >= 2 and signal.raise_signal(signal.SIGINT))
    with pytest.raises(KeyboardInterrupt) as caught:
        im.study(BOWL, BLIND, key=0, max_evals=ENDLESS, target=im.PerRun([9.0, -1, 9, -1]))
    done = caught.value.result
    assert done.is_partial and done.index.tolist() == [0, 2] and done.status.name.tolist() == ["TARGET_REACHED"] * 2


@pytest.fixture
def late_after_one_study(monkeypatch):
    """Time runs out once a study has been delivered."""

    def delivered(self, *args, deliver=Driver.delivered):
        monkeypatch.setattr("time.monotonic", lambda: 1e12 + next(ticks))
        return deliver(self, *args)

    ticks = itertools.count()
    monkeypatch.setattr(Driver, "delivered", delivered)


def test_a_sweep_keeps_its_finished_rows(late_after_one_study):
    with pytest.warns(UserWarning, match="1 of 2 studies") as said:
        table = im.sweep(lambda n: (BOWL, BLIND), {"n": [1, 2]}, key=0, runs=4, max_evals=9, time_limit=1e6)
    assert table["n"].tolist() == [1] and table.attrs["status"].name == "TIME_LIMIT" and len(said) == 1


def test_a_benchmark_keeps_its_finished_problems(late_after_one_study):
    with pytest.warns(UserWarning, match="1 of 2 problems"):
        done = im.benchmark({"a": BOWL, "b": BOWL}, {"m": BLIND}, key=0, max_evals=9, time_limit=1e6, threads=1)
    assert done.problems == ["a"] and len(done.to_pandas()) == 15 * 51 and "TIME_LIMIT" in repr(done)


def test_many_fits_take_the_same_options():
    rows = np.random.default_rng(0).normal(size=(400_000, 3))
    problem = im.Problem(im.sum_of_squares(lambda p, y: p - y), im.Box([-9], [9]), (im.PerRun(rows),))
    x, true = rows.mean(1, keepdims=True), rows.std(1, ddof=1, keepdims=True) / 3**0.5
    np.testing.assert_allclose(im.standard_errors(problem, x, threads=1, devices=[jnp.zeros(1).device]), true)
    with pytest.warns(UserWarning, match="whose results are NaN"):
        errors = im.standard_errors(problem, x, time_limit=1e-9)
    reached = np.count_nonzero(~np.isnan(errors))
    assert 0 < reached < len(rows)
    np.testing.assert_allclose(errors[:reached], true[:reached])


def test_other_results_have_named_statuses_and_tables():
    line = im.Problem(im.sum_of_squares(lambda p: p - jnp.array([1.0, 2, 6])), im.Box([-9], [9]))
    assert [im.fit_summary(line, [x]).status.name for x in (3.0, 8.0)] == ["CONVERGED", "NO_PROGRESS"]
    assert "Converged" in im.fit_summary(line, [3.0]).message
    assert im.profile_intervals(line, [3.0], key=0).status.name == "FINISHED"
    with pytest.warns(UserWarning, match="better fit"):
        assert "better fit" in im.profile_intervals(line, [8.0], key=0).message
    assert im.estimate_minimum([2, 2, 2, 2, 2], tail_index=1).status.name == "TIED_VALUES"
    risk = im.failure_probability(BOWL, BLIND, key=0, target=0.5, max_evals=[1, 2])
    assert risk.to_pandas()["value"].to_dict() == {1: risk.value[0], 2: risk.value[1]}
