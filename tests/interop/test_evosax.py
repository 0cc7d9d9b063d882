"""evosax's algorithms as methods, against evosax run by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import assert_mean, study, thorough

import infimum as im

algorithms = pytest.importorskip("evosax.algorithms")

SIZE, GENERATIONS, RUNS = 8, 15, 300
CUBE, START = im.Box(-2, np.full(3, 2)), np.array([-1.5, 1, -1])


def bowl(x):
    """Its minimum is near a face, so that many points are pulled in."""
    return jnp.sum(jnp.array([1, 3, 9]) * (x - jnp.array([1.8, 0, 0.5])) ** 2)


def strategy(name, solution=None, **options):
    return getattr(algorithms, name)(SIZE, jnp.zeros(3) if solution is None else solution, **options)


def has_population(algorithm):
    return type(algorithm) in algorithms.population_based_algorithms.values()


def by_hand(algorithm, key):
    params, (first_key, init_key, key) = algorithm.default_params, jax.random.split(key, 3)
    first = jax.random.uniform(first_key, (SIZE, 3), minval=-2, maxval=2).at[0].set(START)
    is_population = has_population(algorithm)
    values = jax.vmap(bowl)(first if is_population else first[:1])
    state = algorithm.init(init_key, *((first, values) if is_population else (first[0],)), params)

    def generation(state, key):
        ask_key, tell_key = jax.random.split(key)
        population, state = algorithm.ask(ask_key, state, params)
        population = jnp.clip(population, -2, 2)
        values = jax.vmap(bowl)(population)
        state = algorithm.tell(tell_key, population, values, state, params)[0]
        return state if is_population else state.replace(mean=jnp.clip(state.mean, -2, 2)), values

    later = jax.lax.scan(generation, state, jax.random.split(key, GENERATIONS))[1]
    return jnp.stack([jnp.log(jnp.minimum(values.min(), later.min())), jnp.log(later[0, -1]), jnp.log(later[-1, -1])])


@pytest.mark.thorough
@pytest.mark.parametrize(
    "name", ["CMA_ES", "SNES", "Open_ES", "SimulatedAnnealing", "DifferentialEvolution", "PSO", "SimpleGA"]
)
def test_the_law_is_that_of_evosax_by_hand(name):
    algorithm = strategy(name, **({"optimizer": optax.sgd(0.5)} if name == "Open_ES" else {}))
    # One at a time, since a batch of eigendecompositions can hang.
    theirs = np.asarray(jax.lax.map(lambda key: by_hand(algorithm, key), jax.random.split(jax.random.key(1), RUNS)))
    counts = np.array([1, GENERATIONS]) * SIZE + (SIZE if has_population(algorithm) else 1)
    record = {"read": im.Statistic(np.zeros(2), lambda read, info: jnp.where(info.nfev == counts, info.value, read))}
    options = {"runs": RUNS, "max_evals": counts[1], "x0": START, "record": record, "tile": 16}
    done = study(im.Problem(bowl, CUBE), im.from_evosax(algorithm), **options)
    ours = np.log(np.column_stack([done.fun, done.recorded["read"]]))
    assert_mean(ours, theirs.mean(axis=0), theirs.std(axis=0) / RUNS**0.5)
    assert np.all(done.nfev == counts[1]) and np.all(done.nit == GENERATIONS)


@pytest.mark.parametrize(
    ("name", "wrap", "batch"),
    [
        ("Sep_CMA_ES", lambda method: method, None),
        thorough("ARS", lambda method: method, None),
        thorough("DifferentialEvolution", lambda method: method, 20),
        thorough("CMA_ES", im.Multistart, None),
        thorough("PSO", im.MixedWithUniform, None),
        thorough("SNES", lambda method: im.Averaged(method, 2), None),
        thorough("PSO", lambda method: im.Alternating(method, im.SolisWets(), 50, 50), None),
    ],
)
def test_every_call_is_counted_and_feasible_and_nan_never_wins(name, wrap, batch):
    calls = []

    def fun(x):
        calls.append(x)
        return np.nan if x[1] > 0.3 else np.sum((x - [2, 0, 0]) ** 2)

    problem = im.Problem(im.on_host(fun), im.Ball(np.zeros(3), 1.5))
    options = {"optimizer": optax.sgd(0.05), "std_schedule": lambda _: 0.2} if name == "ARS" else {}
    found = im.minimize(problem, wrap(im.from_evosax(strategy(name, **options))), key=0, max_evals=803, batch=batch)
    points = np.array(calls)
    assert found.nfev == len(points) == 803 and np.linalg.norm(points, axis=1).max() <= 1.5 + 1e-6
    assert np.any(points[:, 1] > 0.3) and found.fun == pytest.approx(fun(np.asarray(found.x)), rel=1e-5)
    assert found.fun < 0.27  # The least is 0.25, and 803 uniform points come this near once in 40 runs.


@pytest.mark.thorough
def test_log_integer_and_pinned_variables_of_a_pytree(x64):
    box = im.Box(
        {"a": 2.0, "count": 0, "rate": 1e-8},
        {"a": 2.0, "count": 9, "rate": 1.0},
        log={"a": False, "count": False, "rate": True},
        integer={"a": False, "count": True, "rate": False},
    )
    problem = im.Problem(lambda p: jnp.log(p["rate"] / 1e-6) ** 2 + (p["count"] - p["a"]) ** 2, box)
    found = im.minimize(problem, im.from_evosax(strategy("Sep_CMA_ES", box.lower)), key=0, max_evals=800)
    assert found.x == pytest.approx({"a": 2, "count": 2, "rate": 1e-6}, rel=1e-3)


@pytest.mark.thorough
def test_lengths_are_in_the_units_of_x_and_may_vary_by_run():
    plane = im.Polytope(np.vstack([np.eye(3), -np.eye(3)]), np.full(6, 1000.0), A_eq=[[0, 0, 1]], b_eq=[1])
    algorithm, sizes = strategy("Sep_CMA_ES"), np.repeat([0.5, 4], 300)
    method = im.from_evosax(algorithm, algorithm.default_params.replace(std_init=im.PerRun(sizes)))
    record = {"last": im.Statistic(np.zeros(3), lambda _, info: info.x)}
    done = study(im.Problem(bowl, plane), method, max_evals=1 + SIZE, x0=[0, 0, 1], record=record, tile=16)
    assert_mean((done.recorded["last"][:, :2] / sizes[:, None]) ** 2, 1)
    np.testing.assert_allclose(done.recorded["last"][:, 2], 1, atol=1e-3)
    np.testing.assert_array_equal(done.to_pandas()["method.params.std_init"], sizes)


@pytest.mark.thorough
def test_a_failure_is_told_as_a_finite_value_above_all_that_were_seen():
    search = im.from_evosax(strategy("SimpleGA")).bind(im.Problem(None, CUBE), batch=SIZE)
    state = search.tell(search.ask(search.init(0), 0)[0], np.array([50.0, 1, 2, 3, 4, 5, 6, 7]))
    state = search.tell(search.ask(state, 0)[0], np.array([np.nan, np.inf, 2, 3, 4, 5, 6, 7]))
    told = np.asarray(state.run.memory.state.fitness)
    assert np.all((told[:2] > 50) & (told[:2] < 1000)) and told[2:].tolist() == [2, 3, 4, 5, 6, 7]


class Fragile(algorithms.HillClimbing):
    """Its mean is NaN after three generations."""

    def _tell(self, key, population, fitness, state, params):
        return state.replace(mean=jnp.where(state.generation_counter < 2, state.mean, jnp.nan))


def test_an_algorithm_that_breaks_down_starts_afresh():
    seen = im.Statistic(
        np.zeros(9, int), lambda seen, info: seen.at[info.nit].set(info.memory.state.generation_counter)
    )
    method = im.from_evosax(Fragile(2, jnp.zeros(3)))
    done = study(im.Problem(bowl, CUBE), method, runs=2, max_evals=18, record={"seen": seen}, tile=1)
    assert done.recorded["seen"].tolist() == [[0, 1, 2, 3, 0, 1, 2, 3, 0]] * 2


@pytest.mark.thorough
def test_under_noise_the_mean_is_the_answer():
    problem = im.Problem(lambda x, key: x @ x + jax.random.normal(key), CUBE, noisy=True)
    method = im.from_evosax(strategy("Open_ES", optimizer=optax.sgd(0.1)))
    done = study(problem, method, runs=32, max_evals=3000, tile=16)
    assert np.mean(np.sum(done.x**2, axis=1)) < 0.05  # The luckiest reading lies at about 0.4.


def test_what_cannot_work_is_named():
    with pytest.raises(TypeError, match="strategy must be"):
        im.from_evosax(algorithms.CMA_ES)
    with pytest.raises(TypeError, match="params must be those of PSO"):
        im.from_evosax(strategy("PSO"), strategy("SimpleGA").default_params)
    with pytest.raises(ValueError, match="built for 3 variables, but x has 2"):
        im.from_evosax(strategy("PSO")).bind(im.problems.sphere(2))


@pytest.mark.thorough
def test_a_checkpoint_knows_its_algorithm(tmp_path):
    def run(name):
        method = im.from_evosax(strategy(name))
        return study(im.Problem(bowl, CUBE), method, runs=2, max_evals=20, checkpoint=tmp_path / "study", tile=1)

    np.testing.assert_array_equal(run("HillClimbing").fun, run("HillClimbing").fun)
    with pytest.raises(ValueError, match="algorithm was HillClimbing, and is now Open_ES"):
        run("Open_ES")


@pytest.mark.thorough
def test_the_mean_is_judged_and_stays_in_the_domain():
    means = {"mean": im.Statistic(np.zeros(3), lambda _, info: info.memory.state.mean)}
    options = {"runs": 20, "max_evals": 401, "x0": START, "record": means, "judge": jnp.sum}
    done = study(im.Problem(jnp.sum, CUBE), im.from_evosax(strategy("xNES")), **options)
    np.testing.assert_array_equal(done.x, done.recorded["mean"])
    assert np.median(done.fun) < -5.5


@pytest.mark.thorough
def test_steins_forms_take_a_dict_as_they_take_a_vector():
    def searched(solution, flat):
        method = im.from_evosax(algorithms.SV_CMA_ES(4, 2, solution))
        problem = im.Problem(lambda x: bowl(flat(x)), im.Box(-2, jax.tree.map(lambda leaf: leaf + 2, solution)))
        return im.minimize(problem, method, key=0, max_evals=40).fun

    parts = searched({"a": jnp.zeros(2), "b": jnp.zeros(())}, lambda x: jnp.append(x["a"], x["b"]))
    np.testing.assert_allclose(parts, searched(jnp.zeros(3), lambda x: x), rtol=1e-3)
