"""Hitting times inside blocks, recorders that see a method's memory or vary by run, and the table of runs."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import ROOT, assert_mean, study, thorough

import infimum as im
from infimum.storage import archive

LINE = im.Problem(lambda x: x[0], im.Box([0], [1]))
UNIFORM = im.PureRandomSearch()


class Scatter(im.Method):
    """Uniform points in blocks. Its memory counts the generations."""

    block: int = 16

    def start(self, problem, trial):
        return {"generations": jnp.asarray(0)}

    def propose(self, problem, run, random):
        return run.memory, random.each(problem.domain.draw, self.block)

    def update(self, problem, run, trial):
        return run.replace(memory={"generations": run.memory["generations"] + 1})


def test_the_very_evaluation_that_reached_the_target_counts(tmp_path):
    done = study(LINE, Scatter(), runs=4000, max_evals=50, target=0.05, record={"hits": im.HittingTimes([0.05])})
    times, recorded = done.hitting_times(), done.recorded["hits"][:, 0]
    np.testing.assert_array_equal(times.evals, np.where(recorded > 0, recorded, 50))
    np.testing.assert_array_equal(done.nfev, np.minimum(1 + 16 * np.ceil((times.evals - 1) / 16), 50))
    assert times.budget == 50
    assert_mean(times.evals, (1 - 0.95**50) / 0.05)
    done.save(tmp_path / "saved.npz")
    np.testing.assert_array_equal(im.load_study(tmp_path / "saved.npz").hitting_times(0.05).evals, times.evals)


@pytest.mark.thorough
def test_a_batch_costs_a_one_point_method_no_hitting_time():
    targets = np.repeat([0.1, 0.5], 2000)
    done = study(LINE, UNIFORM, max_evals=500, target=im.PerRun(targets), batch=8)
    assert_mean(done.hitting_times().evals.reshape(2, -1).T, [10, 2])
    np.testing.assert_array_equal(done.hitting_times(targets).evals, done.hitting_times().evals)


@pytest.mark.thorough
def test_under_noise_a_lucky_reading_is_no_hit():
    problem = im.Problem(lambda x, key: 1 + jax.random.normal(key), LINE.domain, noisy=True)
    done = study(problem, UNIFORM, runs=100, max_evals=500, record={"hits": im.HittingTimes([0.0])})
    assert done.recorded["hits"].any() and not done.hitting_times(0.0).hit.any()


def test_each_run_has_its_own_recorded_targets(tmp_path):
    targets = np.repeat([0.1, 0.4], 1500)[:, None] * [2, 1]
    targets[7] = np.nan
    done = study(LINE, UNIFORM, max_evals=200, record={"hits": im.HittingTimes(im.PerRun(targets))})
    assert np.flatnonzero(done.status == im.Status.INVALID_INPUT).tolist() == [7]
    assert_mean(done.recorded["hits"][8:1500], [5, 10])
    assert_mean(done.recorded["hits"][1500:], [1.25, 2.5])
    done.save(tmp_path / "saved.npz")
    times = im.load_study(tmp_path / "saved.npz").hitting_times(im.PerRun(targets[:, 1]))
    np.testing.assert_array_equal(times.evals, done.recorded["hits"][:, 1])
    with pytest.raises(ValueError, match="No hitting times"):
        done.hitting_times(0.1)
    with pytest.raises(TypeError, match="evals cannot be a PerRun"):
        im.BestAt(im.PerRun([1, 2]))


@pytest.mark.thorough
def test_one_target_a_run_and_other_recorders_numbers_vary():
    levels = np.array([0.0, 1.0, np.nan, 1.0])
    record = {"hits": im.HittingTimes(im.PerRun(levels)), "cost": im.Performance(im.PerRun([0.0, 1, 1, 0]))}
    done = study(LINE, Scatter(), max_evals=20, record=record, tile=4)
    assert done.hitting_times().evals.tolist() == [20, 1, 0, 1]
    assert done.recorded["cost"]["concentration"].tolist() == [0, 1, 0, 0]
    assert list(done.to_pandas())[-2:] == ["record['cost'].level", "record['hits'].targets"]


@pytest.mark.parametrize("impl", ["threefry2x32", thorough("rbg")])
def test_each_run_has_its_own_typed_key(impl, tmp_path):
    keys = jax.random.split(jax.random.key(5, impl=impl), 6)
    problem = im.Problem(lambda x, key: 0 * x[0] + jax.random.uniform(key), LINE.domain, im.PerRun(keys))
    done = study(problem, UNIFORM, max_evals=2, tile=4, checkpoint=tmp_path / "keys")
    np.testing.assert_array_equal(done.fun, [jax.random.uniform(key) for key in keys])
    with pytest.raises(ValueError, match="per_run"):
        study(
            problem.replace(args=im.PerRun(list(keys[::-1]))),
            UNIFORM,
            max_evals=2,
            tile=4,
            checkpoint=tmp_path / "keys",
        )


NOISY = im.Problem(lambda x, key: x[0], LINE.domain, noisy=True)


@pytest.mark.parametrize(
    ("problem", "batch", "expected"),
    [(LINE, None, 9), thorough(LINE, 1, 9), thorough(LINE, 32, [5, 4]), thorough(NOISY, None, 8)],
)
def test_a_recorder_sees_the_users_memory_however_the_steps_are_cut(problem, batch, expected):
    record = {"seen": im.Statistic(np.zeros_like(expected), lambda _, info: info.memory["generations"])}
    done = study(problem, Scatter(), runs=3, max_evals=160, batch=batch, record=record, tile=2)
    assert done.recorded["seen"].tolist() == [expected] * 3


def test_a_step_does_not_repeat_the_memory():
    search = Scatter().bind(LINE)
    assert jax.eval_shape(lambda: search.step(search.init(0), 0))[1].memory is None


SLOPES, STARTS = np.array([0.1, 0.2, 0.3, 0.4, 0.5]), np.linspace(0, 1, 5)[:, None]


def sloped(**options):
    data = im.PerRun({"slope": SLOPES, "long": np.zeros((5, 17))})
    problem = im.Problem(lambda x, data: data["slope"] * x[0], LINE.domain, (data,))
    return study(problem, Scatter(), max_evals=40, x0=im.PerRun(STARTS), target=0.01, tile=2, **options)


@pytest.mark.thorough
def test_the_table_has_each_runs_inputs(tmp_path):
    sloped().save(tmp_path / "saved.npz")
    for done in (sloped(), sloped(checkpoint=tmp_path / "folder"), im.load_study(tmp_path / "saved.npz")):
        table = done.to_pandas()
        assert list(table)[6:] == ["problem.args[0]['slope']", "x0[0]"]
        np.testing.assert_array_equal(table.iloc[:, 6:], np.column_stack([SLOPES, STARTS]))
        assert list(done.chunks(3))[1].to_pandas()["x0[0]"].to_dict() == {3: 0.75, 4: 1.0}


@pytest.mark.thorough
def test_a_checkpoint_without_the_newer_columns_goes_on_without_them(tmp_path):
    done = sloped(checkpoint=tmp_path / "new")
    manifest = json.loads((tmp_path / "new" / archive.MANIFEST).read_text())
    manifest["columns"] = {n: c for n, c in manifest["columns"].items() if "/" not in n and n != "hitting_time"}
    (tmp_path / "old").mkdir()
    (tmp_path / "old" / archive.MANIFEST).write_text(json.dumps(manifest))
    sloped(checkpoint=tmp_path / "old")
    resumed = im.load_study(tmp_path / "old")
    np.testing.assert_array_equal(resumed.fun, done.fun)
    np.testing.assert_array_equal(resumed.hitting_times().evals, done.nfev)


def test_an_older_file_has_its_hitting_times_and_its_table():
    saved = im.load_study(ROOT / "tests" / "data" / "version_1.npz")
    np.testing.assert_array_equal(saved.hitting_times().evals, saved.nfev)
    assert list(saved.to_pandas()) == ["fun", "nfev", "nit", "njev", "records/count", "status", "success"]
