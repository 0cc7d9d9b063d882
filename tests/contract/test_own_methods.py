"""Between a user's propose and update, the library only keeps points in the domain."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from gallery import Recombining, Spsa
from support import Population, assert_mean, assert_share, study, thorough

import infimum as im

SQUARE = im.Box([-5, -5], [5, 5])
ANYWHERE = im.Box(np.full(10, -np.inf), np.inf)


def sphere(x):
    return (x**2).sum()


def logged(calls, domain, **options):
    return im.Problem(im.on_host(lambda x, *key: calls.append((x, *key)) or sphere(x)), domain, **options)


@pytest.mark.parametrize("batch", [None, thorough(4), thorough(13)])
def test_the_start_and_the_proposals_are_all_that_is_evaluated(batch):
    calls = []
    found = im.minimize(logged(calls, ANYWHERE), Recombining(), key=0, x0=np.full(10, 1000), max_evals=21, batch=batch)
    points = np.array(calls)[:, 0]
    assert found.nfev == len(points) == len(np.unique(points, axis=0)) == 21
    assert np.all(points[0] == 1000) and np.abs(points - 1000).max() < 20


@pytest.mark.thorough
def test_without_x0_the_start_is_one_random_point():
    class Still(im.Method):
        block: int = 50

        def propose(self, problem, run, random):
            return (), jnp.tile(run.best, (50, 1))

    done = study(im.Problem(lambda x: x[0], im.Box([0], [1])), Still(), runs=2000, max_evals=101)
    assert_mean(done.fun, 0.5)
    assert np.all(done.nit == 2)


@pytest.mark.thorough
@pytest.mark.parametrize("method", [Population(), im.Averaged(Population(), 1), im.DifferentialEvolution(20), None])
def test_a_first_block_is_spread_around_x0(method):
    calls, x0 = [], np.array([1000.0, -50, 3, 1e4])
    box = im.Box([-np.inf, -np.inf, 0, 9999], [np.inf, np.inf, 100, np.inf])
    for key in range(20):
        im.minimize(logged(calls, box), method, key=key, x0=x0, max_evals=5)
    points = np.array(calls)[:, 0]
    others = points[np.any(points != x0, axis=1)]
    assert_share(np.abs(others[:, :2] - x0[:2]) < [100, 5], 0.5)  # Cauchy's law, of a tenth of their size.
    assert_mean(others[:, 2], 50)
    assert np.all(others[:, 3] > 9999)


@pytest.mark.thorough
def test_without_x0_a_first_block_is_independent_draws_around_0():
    seen = im.Statistic(jnp.zeros((20, 1)), lambda _, info: info.x, per_step=True)
    line = im.Problem(sphere, im.Box([-np.inf], [np.inf]))
    points = study(line, Population(), runs=2000, max_evals=20, record={"x": seen}).recorded["x"][..., 0]
    assert_share((np.abs(points[:, 0]) < 1) & (np.abs(points[:, 1]) < 1), 0.25)


class Flip(im.Method):
    way: str

    def propose(self, problem, run, random):
        x, mask = run.best, jnp.arange(50) == random.integer(50)
        flipped = {
            "xor": jnp.logical_xor(x, mask),
            "mod": (x + mask) % 2,
            "int": x.astype(int) ^ mask,
            "minus": jnp.where(mask, 1 - x, x),
        }
        return (), flipped[self.way]


@pytest.mark.parametrize("way", ["xor", thorough("mod"), thorough("int"), thorough("minus")])
def test_flipping_one_bit_takes_the_coupon_collectors_time(way):
    from scipy.stats import binom

    bits = im.Problem(lambda x: 50 - x.sum(), im.Box(0, np.ones(50), integer=True))
    exact = 1 + 50 * binom.pmf(np.arange(1, 51), 50, 0.5) @ np.cumsum(1 / np.arange(1, 51))
    assert round(exact, 1) == 191.3
    assert_mean(study(bits, Flip(way), runs=4000, max_evals=5000, target=0).nfev, exact)


class Watcher(im.Method):
    """Remembers how far from whole any number was that it was shown."""

    def start(self, problem, trial):
        return jnp.abs(trial.point - trial.point.round())[0]

    def propose(self, problem, run, random):
        shown = jnp.stack([run.best, problem.domain.draw(random)])[:, 0]
        return run.memory + jnp.abs(shown - shown.round()).sum(), run.best + 2 * random.normal(2)

    def update(self, problem, run, trial):
        return run.replace(memory=run.memory + self.start(problem, trial))


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("method", "read"),
    [
        (Watcher(), lambda memory: memory),
        (im.Multistart(Watcher(), local_evals=5), lambda memory: memory.local.memory),
        (im.Alternating(im.SolisWets(), Watcher(), 5, 5), lambda memory: memory.second.memory),
        (im.StatisticalSearch(Watcher(), base_samples=1, trial_samples=1), lambda memory: memory.generator.memory),
    ],
)
def test_whole_variables_are_whole_in_a_region_and_a_wrapper(method, read):
    region = im.Region(im.Box([-9, -9], [9, 9], integer=[True, False]), lambda x: 3.3 - x.sum())
    worst = im.Statistic(0.0, lambda worst, info: jnp.maximum(worst, read(info.memory)))
    done = study(im.Problem(sphere, region), method, runs=16, max_evals=60, record={"worst": worst})
    assert np.all(done.recorded["worst"] == 0) and np.any(done.x[:, 1] % 1 != 0)


@pytest.mark.thorough
def test_a_walk_goes_round_a_periodic_variable_without_end():
    class Onward(im.Method):
        def start(self, problem, trial):
            return trial.point

        def propose(self, problem, run, random):
            return run.memory + 0.375, run.memory + 0.375

    calls = []
    im.minimize(logged(calls, im.Box([0], [1], periodic=True)), Onward(), key=0, x0=[0.0], max_evals=40)
    np.testing.assert_array_equal(np.ravel(calls), np.arange(40) * 0.375 % 1)


def with_update(start, update):
    members = {
        "start": lambda self, problem, trial: start,
        "propose": lambda self, problem, run, random: (run.memory, run.best),
        "update": lambda self, problem, run, trial: update(run),
    }
    return type("Mine", (im.Method,), members)()


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("start", "change", "end"),
    [
        (1, lambda m: m * 0.5, np.float32(0.125)),
        (False, lambda m: m + 1, np.int32(3)),
        (True, lambda m: 0, np.False_),
        (0, lambda m: jnp.uint32(2**31 + 5), np.uint32(2**31 + 5)),
        ((1, 1), lambda m: (m[1], m[0] / 4), (np.float32(0.25), np.float32(0.0625))),
    ],
)
def test_memory_takes_the_type_that_it_would_in_numpy(start, change, end):
    method = with_update(start, lambda run: run.replace(memory=change(run.memory)))
    memory = im.minimize(im.Problem(sphere, SQUARE), method, key=0, max_evals=4).state.run.memory
    jax.tree.map(lambda a, b: np.testing.assert_array_equal(np.asarray(a), b, strict=True), memory, end)


@pytest.mark.parametrize(
    ("update", "cause"),
    [
        (lambda run: run.replace(memory=run.best), r"run.memory from float32\[\] into float32\[2\]"),
        (lambda run: run.replace(memory=(1.0, 2.0)), "Have start return all its parts"),
        (lambda run: run.replace(nit=run.nit + 0.5), "run.nit from int32"),
        (lambda run: run.replace(nfev=run.nfev + 1), "sets nfev"),
        (lambda run: run.memory, "must return the run"),
    ],
)
def test_what_cannot_be_kept_is_refused(update, cause):
    with pytest.raises(TypeError, match=cause):
        im.minimize(im.Problem(sphere, SQUARE), with_update(0.0, update), key=0, max_evals=4)


@pytest.mark.thorough
def test_a_method_may_write_to_its_dict_and_end_at_a_target_of_its_own():
    def update(run):
        run.memory["count"] += 1
        return run.ending(run.memory["count"] == 3, im.Status.TARGET_REACHED)

    values = iter(range(99))
    counting = im.Problem(im.on_host(lambda x: next(values)), SQUARE)
    found = im.minimize(counting, with_update({"count": 0}, update), key=0, max_evals=9, target=-1)
    assert (found.nfev, found.success, found.status) == (4, False, im.Status.STOPPED)


def chosen(is_first, first, second):
    return jax.tree.map(lambda a, b: jnp.where(is_first, a, b), first, second)


@pytest.mark.parametrize(
    "choose",
    [chosen, lambda is_first, a, b: jax.lax.cond(is_first, lambda: a, lambda: b), jax.jit(chosen)],
    ids=["where", "cond", "jit"],
)
@pytest.mark.parametrize("accepts_ties", [True, False])
@pytest.mark.thorough
def test_a_best_point_that_update_sets_is_honoured(choose, accepts_ties):
    class Walk(im.Method):
        def propose(self, problem, run, random):
            return (), run.best + 1

        def update(self, problem, run, trial):
            moved = run.replace(best=trial.point) if accepts_ties else run.replace(nit=run.nit + 1)
            return choose(trial.value <= run.fun, moved, run)

    terraces = im.Problem(lambda x: -((x[0] + 2) // 3), im.Box([0], [99]))
    found = im.minimize(terraces, Walk(), key=0, x0=[0.0], max_evals=9)
    assert (found.x, found.fun) == ((8, -3) if accepts_ties else (1, -1))


class Recommending(im.Method):
    """SPSA as it was written before there was ``iterate``."""

    block: int = 2
    recommends = True

    def start(self, problem, trial):
        return trial.point

    def propose(self, problem, run, random):
        signs = 2.0 * random.integer(2, 2) - 1
        return signs, run.best + jnp.stack([signs, -signs]) / 2

    def update(self, problem, run, trial):
        step = 0.1 * (trial.value[0] - trial.value[1]) * run.memory
        return run.replace(best=run.best - step, fun=trial.value.mean())


@pytest.mark.thorough
@pytest.mark.parametrize("budget", [200, 201])
def test_a_method_that_recommends_is_evaluated_there_without_noise(budget):
    calls = []
    for problem in (im.Problem(sphere, SQUARE), logged(calls, SQUARE)):
        found = im.minimize(problem, Recommending(), key=0, x0=[3.0, 1.0], max_evals=budget)
        assert found.fun < 1e-8 and found.nfev == budget
        np.testing.assert_allclose(found.fun, sphere(found.x), rtol=1e-5)
    assert len(calls) == budget


@pytest.mark.thorough
@pytest.mark.parametrize(
    "method",
    [
        Recommending(),
        Spsa(0.1, 0.5),
        im.Averaged(Spsa(0.1, 0.5), 2),
        im.Multistart(Spsa(0.1, 0.5), patience=999),
        im.Alternating(Spsa(0.1, 0.5), im.SolisWets(), 999, 1),
        im.MixedWithUniform(Recommending(), 0.0),
    ],
)
def test_under_noise_the_answer_is_the_iterate(method):
    noisy = im.Problem(lambda x, key: sphere(x) + 0.01 * jax.random.normal(key), SQUARE, noisy=True)
    done = study(noisy, method, runs=50, x0=[3.0, 1.0], max_evals=600)
    assert np.abs(done.x).max() < 0.05  # Every probe is 0.5 away.


class Faulty(im.Method):
    period: int

    def start(self, problem, trial):
        return 0

    def propose(self, problem, run, random):
        return run.memory, jnp.stack([jnp.where(run.nfev % self.period == 0, jnp.nan, 1 / run.nfev), 0])

    def update(self, problem, run, trial):
        return run.replace(memory=run.memory + (trial.value == jnp.inf))


@pytest.mark.parametrize("method", [Faulty(2), thorough(im.Averaged(Faulty(2), 1))])
def test_a_proposal_of_nan_has_the_value_inf(method):
    calls, options = [], {"x0": [3.0, 0.0], "max_evals": 40}
    with pytest.warns(UserWarning, match="kept proposing points that hold NaN"):
        found = im.minimize(logged(calls, SQUARE), method, key=0, **options)
    assert found.status == im.Status.NAN_PROPOSED and not found.success
    assert len(calls) == found.nfev and np.min(calls) >= 0


@pytest.mark.thorough
def test_only_a_nan_that_keeps_coming_gets_a_word():
    edge = im.Problem(lambda x: x[0], SQUARE)  # Its minimum is where a clip would put the NaN.
    record = {"infs": im.Statistic(0, lambda _, info: info.memory)}
    with pytest.warns(UserWarning, match="In 1 of 2 runs"):
        done = study(edge, Faulty(im.PerRun([2, 30])), x0=[3.0, 0.0], max_evals=40, record=record)
    assert done.recorded["infs"].tolist() == [19, 1] and np.all(done.fun > 0) and done.success.tolist() == [False, True]
    search = Faulty(1).bind(edge)
    state, point = search.ask(search.step(search.init(0, [3.0, 0.0]), 0)[0], 0)
    assert np.all(np.isfinite(point)) and search.tell(state, -9.0).fun == 3


@pytest.mark.thorough
def test_so_does_an_iterate_of_nan_that_would_be_the_answer():
    class Lost(Spsa):
        def iterate(self, run):
            return jnp.where(run.nfev > 9, jnp.nan, run.memory[0])

    with pytest.warns(UserWarning, match="iterate is NaN"):
        assert not im.minimize(im.problems.noisy_sphere(2), Lost(), key=0, max_evals=99).success


@pytest.mark.thorough
def test_draws_take_shapes():
    class Shapes(im.Method):
        def start(self, problem, trial):
            return jnp.zeros((4, 2, 3)), jnp.zeros(2, int), 0.0

        def propose(self, problem, run, random):
            draws = [random.normal((2, 3)), random.uniform([2, 3]), random.exponential((2, 3))]
            whole = random.integer(5, (2, np.int64(3)))
            return (jnp.stack([*draws, whole]), random.integer(jnp.array([3, 9])), random.normal()), run.best

    first = {"tables": jnp.zeros((4, 2, 3)), "pair": jnp.zeros(2, int), "one": 0.0}
    record = {"draws": im.Statistic(first, lambda _, info: dict(zip(first, info.memory, strict=True)))}
    draws = study(im.Problem(sphere, SQUARE), Shapes(), runs=4000, max_evals=2, record=record).recorded["draws"]
    tables = draws["tables"].reshape(4000, 24)
    assert_mean(tables, np.repeat([0, 0.5, 1, 2], 6))
    assert_mean(np.c_[draws["pair"], draws["one"] ** 2], [1, 4, 1])
    assert np.abs(np.corrcoef(tables.T) - np.eye(24)).max() < 4.5 / 4000**0.5


@pytest.mark.parametrize(
    ("method", "batch", "pattern"),
    [
        (Spsa(), None, [0, 1, 1, 2, 2, 3, 3]),
        thorough(Spsa(), 2, [0, 1, 1, 2, 2, 3, 3]),
        thorough(Population(4), 3, [0, 0, 0, 0, 1, 1, 1, 1, 2]),
        thorough(im.Multistart(Spsa(), local_evals=4), None, [0, 1, 1, 2, 3, 4, 4, 5]),
        thorough(im.Averaged(Spsa(), 2), None, [0, 1, 2, 3, 4, 3, 4, 5, 6, 5, 6]),
        thorough(im.Alternating(Spsa(), im.SolisWets(), 3, 1), None, [0, 1, 1, 2, 3, 2, 4]),
        thorough(im.SolisWets(), None, [0, 1, 2, 3]),
        thorough(im.CovarianceSearch(population=4), None, [0, 1, 1, 1, 1, 2, 2]),
    ],
)
def test_common_noise_gives_a_block_one_key_however_it_is_evaluated(method, batch, pattern):
    calls = []
    im.minimize(logged(calls, SQUARE, noisy="common"), method, key=0, max_evals=60, batch=batch)
    keys = [tuple(key) for _, key in calls]
    assert [list(dict.fromkeys(keys)).index(key) for key in keys[: len(pattern)]] == pattern
    assert len(set(keys[-6:])) == 6  # The readings of the final estimate are independent.


def test_noisy_takes_no_other_word():
    with pytest.raises(ValueError, match='"common"'):
        im.Problem(sphere, SQUARE, noisy="comon")


@pytest.mark.thorough
@pytest.mark.parametrize("fun", [sphere, im.on_host(sphere)])
@pytest.mark.parametrize(("method", "steps"), [(Recombining(), 5), (Population(10), 4), (im.SolisWets(), 36)])
def test_a_statistic_per_step_sees_each_step_whole(fun, method, steps):
    def fold(kept, info):
        return kept + jnp.stack([1, jnp.sum(jnp.where(info.value < jnp.inf, info.value, 0))])

    record = {"step": im.Statistic(jnp.zeros(2), fold, per_step=True), "point": im.Statistic(jnp.zeros(2), fold)}
    kept = study(im.Problem(fun, SQUARE), method, runs=3, max_evals=36, record=record).recorded
    assert np.all(kept["step"][:, 0] == steps) and np.all(kept["point"][:, 0] == 36)
    np.testing.assert_allclose(kept["step"][:, 1], kept["point"][:, 1], rtol=1e-5)


@pytest.mark.thorough
def test_a_wrapper_keeps_the_steps_of_its_method():
    steps = {"steps": im.Statistic(0, lambda count, info: count + 1, per_step=True)}
    done = study(im.Problem(sphere, SQUARE), im.Multistart(Recombining()), runs=2, max_evals=41, record=steps)
    assert np.all(done.recorded["steps"] == 5)


@pytest.mark.thorough
@pytest.mark.parametrize(("fun", "judge"), [(im.on_host(sphere), None), (sphere, im.on_host(sphere))])
def test_a_checkpoint_sees_an_edited_method_beside_a_host_function(fun, judge, tmp_path):
    def begun(factor, runs):
        method = with_update(1.0, lambda run: run.replace(memory=factor * run.memory, best=run.best * run.memory))
        return study(im.Problem(fun, SQUARE), method, runs=runs, max_evals=9, judge=judge, checkpoint=tmp_path)

    assert len(begun(0.8, 2)) == 2 and len(begun(0.8, 3)) == 3
    with pytest.raises(ValueError, match="the method or a recorder has changed"):
        begun(0.9, 4)


@pytest.mark.thorough
def test_a_copy_that_has_ended_goes_no_further():
    class Halving(im.Method):
        def propose(self, problem, run, random):
            return (), run.best / 2

        def update(self, problem, run, trial):
            return run.ending(trial.value < 1, im.Status.CONVERGED)

    done = study(im.Problem(sphere, im.Box([0], [1e4])), Halving(), runs=9, x0=[1.5], max_evals=99, batch=4)
    assert np.all(done.fun >= 0.25) and np.all(done.nfev > 40) and np.all(done.status == im.Status.CONVERGED)


def test_a_subclass_sets_a_default_without_an_annotation():
    class Bolder(Spsa):
        gain, block = 1, 4

    assert jax.tree.leaves(Bolder()) == [1.0, 1.0] and (Bolder().block, Bolder(0.5).gain) == (4, 0.5)


def test_a_helper_named_for_its_step_size_is_the_methods_own():
    class Decaying(im.Method):
        block: int = 4

        def _step_size(self, run):
            return 2.0 / (1 + run.nit)

        def propose(self, problem, run, random):
            return (), run.best + self._step_size(run) * random.normal((4, 2))

    assert im.minimize(im.Problem(sphere, SQUARE), Decaying(), key=0, max_evals=41).nit == 10
