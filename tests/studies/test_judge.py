"""A judge gives the true figures of the point where a method stands."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from gallery import Spsa
from scipy import stats
from support import METHODS, assert_mean, assert_share, study, thorough

import infimum as im

ANYWHERE = im.Box(np.full(5, -np.inf), np.inf)


def sphere(x):
    return (x**2).sum()


def reading(x, key):
    return sphere(x) + jax.random.normal(key)


def spsa_mean_square(steps, noise, dim=5, gain=0.02):
    """From x = 1: E|x'|^2 = (1 - 4a + 4a^2 n) |x|^2 + a^2 n sigma^2 / (2 c^2), with c = 1."""
    ratio = 1 - 4 * gain + 4 * gain**2 * dim
    floor = gain**2 * dim * noise**2 / 2 / (1 - ratio)
    return floor + (dim - floor) * ratio ** np.asarray(steps)


@pytest.mark.parametrize(("noisy", "noise"), [(True, 1), thorough("common", 0), thorough(False, 0)])
def test_spsa_has_its_exact_mean_square(noisy, noise):
    problem, counts = im.Problem(reading if noisy else sphere, ANYWHERE, noisy=noisy), np.array([1, 2, 3, 21, 100, 200])
    options = {"runs": 4000, "x0": np.ones(5), "max_evals": 200, "record": {"f": im.BestAt(counts)}}
    done = study(problem, Spsa(), judge=sphere, **options)
    assert_mean(done.recorded["f"], spsa_mean_square((counts - 1) // 2, noise))
    np.testing.assert_array_equal(done.fun, done.recorded["f"][:, -1])
    np.testing.assert_allclose(done.fun, np.sum(done.x**2, axis=1), rtol=1e-5)
    assert np.all(done.nfev == 200) and done.success.all()


class Intermediate(im.Method):
    """The (mu/mu, 10) strategy, with a fixed step size."""

    parents: int = im.static(default=3)
    block: int = 10

    def start(self, problem, trial):
        return trial.point

    def propose(self, problem, run, random):
        return run.memory, run.memory + random.normal((10, len(run.best)))

    def update(self, problem, run, trial):
        return run.replace(memory=trial.point[jnp.argsort(trial.value)[: self.parents]].mean(axis=0))

    def iterate(self, run):
        return run.memory


@pytest.mark.thorough
@pytest.mark.parametrize(("parents", "coefficient"), [(1, 1.5388), (3, 1.0654)])
@pytest.mark.parametrize("noise", [0, 2])
def test_progress_on_a_slope_is_the_known_coefficient(parents, coefficient, noise):
    slope = im.Problem(lambda x, key, s: x[0] + s * jax.random.normal(key), ANYWHERE, args=(noise,), noisy=True)
    done = study(slope, Intermediate(parents), runs=2000, x0=np.zeros(5), max_evals=201, judge=lambda x, s: x[0])
    assert_mean(-done.fun / 20, coefficient / np.hypot(1, noise))


@pytest.mark.thorough
def test_gradient_descent_under_noise_has_its_stationary_error():
    problem = im.Problem(lambda x, key: sphere(x - jax.random.normal(key, (5,))), ANYWHERE, noisy=True)
    done = study(problem, im.OptaxDescent(optax.sgd(0.1)), runs=2000, x0=np.ones(5), max_evals=60, judge=sphere)
    assert_mean(done.fun, 5 * 0.2**2 / (1 - 0.8**2))


@pytest.mark.thorough
def test_a_walk_at_a_fixed_temperature_has_boltzmanns_mean():
    line = im.Problem(lambda x: x[0], im.Box([0], [10]))
    done = study(line, im.HideAndSeek(1.0), runs=4000, max_evals=200, judge=lambda x: x[0])
    assert_mean(done.fun, stats.truncexpon(10).mean())


@pytest.mark.thorough
@pytest.mark.parametrize(
    "name", ["AdaptiveMixing", "Baba", "QuasiNewton", "CovarianceSearch", "StatisticalSearch", "ClusteredMultistart"]
)
def test_a_judge_changes_nothing_that_the_method_sees(name):
    record = {"total": im.Statistic(0.0, lambda total, info: total + info.value)}
    problem, options = im.problems.sphere(2), {"runs": 16, "max_evals": 150, "record": record}
    judged, plain = (study(problem, METHODS[name], judge=judge, **options) for judge in (lambda x: 7 + sphere(x), None))
    assert np.mean(np.isclose(judged.recorded["total"], plain.recorded["total"], 1e-3)) > 0.7  # The rest is rounding.
    np.testing.assert_allclose(judged.fun, 7 + np.sum(judged.x**2, axis=1), rtol=1e-6)
    assert np.median(judged.fun) < 7.05


class Fresh(im.Method):
    """It stands at its last uniform point, which is never evaluated."""

    block: int = 3

    def start(self, problem, trial):
        return trial.point

    def propose(self, problem, run, random):
        return run.memory, random.uniform((3, 1))

    def update(self, problem, run, trial):
        return run.replace(memory=1 - trial.point[0])

    def iterate(self, run):
        return run.memory


def first(x):
    return x[0]


NOISE = im.Problem(lambda x, key: jax.random.normal(key), im.Box([0], [1]), noisy=True)


@pytest.mark.thorough
@pytest.mark.parametrize("judge", [first, im.on_host(first)])
def test_targets_and_recorders_follow_the_score(judge):
    record = {"hits": im.HittingTimes([0.5]), "records": im.Records(8)}
    done = study(NOISE, Fresh(), runs=600, max_evals=13, target=0.1, judge=judge, record=record)
    assert_share(done.success, 1 - 0.9**5)
    assert np.all(done.fun[done.success] <= 0.1) and np.all(done.nfev % 3 == 1)
    assert_share(done.hitting_times(0.5).evals <= 4, 0.75)
    assert_share(done.hitting_times().evals == 4, 0.09)
    values = np.minimum(done.recorded["records"]["values"], 1 + np.arange(8))
    assert np.all((np.diff(values) < 0) | (values[:, 1:] > 1))


@pytest.mark.thorough
def test_rare_failures_follow_the_score_and_say_what_they_cannot_see():
    options = {"key": 0, "target": 0.5, "judge": first, "progress": False}
    risk = im.failure_probability(NOISE, Fresh(), max_evals=[3, 4, 60], **options)
    assert np.all(np.abs(risk.value - 0.5 ** np.array([1, 2, 20])) < 4 * risk.stderr)
    needed = im.sufficient_budget(NOISE, Fresh(), alpha=1.4e-6, **options)
    assert needed.value == 58
    for result in (risk, needed):
        assert 1e-6 < result.unseen < 0.1 and f"up to {result.unseen:.0e}" in str(result)


@pytest.mark.thorough
@pytest.mark.parametrize(("method", "time"), [(im.Multistart(Spsa(0.1)), 9), (im.Averaged(Spsa(0.1), 2), 19)])
def test_common_noise_cancels_though_the_key_changes_inside_a_block(method, time):
    line = im.Problem(reading, im.Box([-9], [9]), noisy="common")  # Each step multiplies x by 0.8.
    options = {"key": 0, "x0": [1.0], "target": 0.2, "judge": sphere, "progress": False, "max_total_evals": 10**5}
    risk = im.failure_probability(line, method, max_evals=[time - 1, time], **options)
    assert risk.value[0] == 1 and np.isnan(risk.value[1])


@pytest.mark.thorough
def test_a_benchmark_takes_noise_with_a_judge_and_a_start():
    suite = {dim: (im.Problem(reading, im.Box(np.full(dim, -9), 9), noisy="common"), 0.0) for dim in (2, 5)}
    options = {"key": 0, "max_evals": 41, "runs": 2000, "targets": [1e-9], "progress": False}
    with pytest.raises(ValueError, match="judge="):
        im.benchmark(suite, {"spsa": Spsa()}, **options)
    for x0, judge in [(np.ones, sphere), ({2: [1, 1], 5: np.ones(5)}, {2: sphere, 5: sphere})]:
        done = im.benchmark(suite, {"spsa": Spsa()}, x0=x0, judge=judge, **options)
        for dim in suite:
            assert_mean(done[dim, "spsa"].fun, spsa_mean_square(20, 0, dim))


def test_a_curve_under_noise_needs_a_judge():
    problem, options = im.problems.noisy_sphere(5, scale=0.1), {"runs": 2, "max_evals": 1000}
    with pytest.raises(ValueError, match="judge="):
        study(problem, im.CovarianceSearch(), record={"best": im.BestAt([10, 100])}, **options)
    with pytest.raises(TypeError, match=r"on_host\(judge\)"):
        study(problem, im.CovarianceSearch(), judge=lambda x: float(x[0]), **options)


@pytest.mark.thorough
def test_a_checkpoint_knows_its_judge(tmp_path):
    options = {"runs": 4, "max_evals": 13, "target": 0.1, "checkpoint": tmp_path}
    done = study(NOISE, Fresh(), judge=first, **options)
    np.testing.assert_array_equal(im.load_study(tmp_path).hitting_times().evals, done.hitting_times().evals)
    for judge, cause in [(None, "judge was function"), (lambda x: 1 - x[0], "the judge gave")]:
        with pytest.raises(ValueError, match=cause):
            study(NOISE, Fresh(), judge=judge, **options)


class Halving(im.Method):
    """It moves when it proposes, then evaluates four probes, and ends at 1."""

    block: int = 4

    def start(self, problem, trial):
        return trial.point

    def propose(self, problem, run, random):
        return run.memory / 2, run.memory + jnp.arange(4.0)[:, None]

    def update(self, problem, run, trial):
        return run.ending(run.memory[0] <= 1, im.Status.CONVERGED)

    def iterate(self, run):
        return run.memory


class Crowd(Halving):
    def start_block(self, problem, trials):
        return jnp.full(1, 8.0)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("method", "batch", "times"),
    [
        (Halving(), None, [1, 5, 13]),
        (Halving(), 1, [1, 5, 13]),
        (Halving(), 3, [1, 5, 13]),
        (Crowd(), 2, [4, 8, 16]),
        (im.Multistart(Halving()), None, [1, 5, 13]),
        (im.Averaged(Halving(), 2), None, [1, 11, 27]),
        (im.Alternating(Halving(), im.PureRandomSearch(), 12, 99), None, [1, 5, 13]),
    ],
)
def test_a_score_comes_at_the_end_of_each_step_however_that_is_evaluated(method, batch, times):
    line, record = im.Problem(lambda x: -x[0], im.Box([0], [16])), {"hits": im.HittingTimes([8, 4, 1])}
    done = study(line, method, runs=9, x0=[8.0], max_evals=40, target=1, judge=first, batch=batch, record=record)
    assert np.all(done.recorded["hits"] == times) and np.all(done.nfev == times[-1])


@pytest.mark.thorough
def test_a_first_block_that_is_cut_short_has_no_score():
    done = study(im.Problem(first, im.Box([0], [16])), Crowd(), runs=9, max_evals=3, judge=first)
    assert np.all(done.fun == np.inf) and not done.success.any()
