"""Every pair of features, for a one-point method, a block method, a user's population and the default."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import Population, assert_same_runs, study, thorough

import infimum as im

BOX, CENTRES, NOISE, BUDGET = im.Box([-2, -2], [2, 2]), np.array([[0.7, -0.4], [-1.1, 0.3]]), 1e-3, 2400
FEATURES = "wrapper", "stop", "batch", "host", "noise", "PerRun", "resuming"


class BestOfEight(im.Method):
    block = 8

    def start(self, problem, trial):
        return jnp.asarray(0.25)

    def propose(self, problem, run, random):
        steps = random.normal(8 * problem.domain.dim).reshape(8, -1)
        return run.memory, run.best + run.memory * problem.domain.extent(run.best) * steps

    def update(self, problem, run, trial):
        return run.replace(memory=run.memory * jnp.where(trial.value.min() < run.fun, 1.2, 0.5), nit=run.nit + 1)


KINDS = {"point": im.SolisWets(), "block": BestOfEight(), "population": Population(), "default": im.DefaultSearch()}


def bowl(x, centre):
    return ((x - centre) ** 2).sum(axis=-1)


def noisy_bowl(x, key, centre):
    return bowl(x, centre) + NOISE * jax.random.normal(key)


class Counted:
    """The same objectives on the host."""

    def __init__(self):
        self.calls = 0

    def __call__(self, x, *rest):
        self.calls += 1
        assert np.all(np.abs(x) <= 2)
        return bowl(x, rest[-1]) + (NOISE * np.random.default_rng(rest[0]).normal() if len(rest) > 1 else 0)


def solve(kind, features, folder, stop):
    """The result, and the calls of a host objective that it took."""
    host = Counted()
    fun = im.on_host(host) if "host" in features else noisy_bowl if "noise" in features else bowl
    centre = im.PerRun(CENTRES) if "PerRun" in features else CENTRES[0]
    problem = im.Problem(fun, BOX, (centre,), noisy="noise" in features)
    method = im.Multistart(KINDS[kind]) if "wrapper" in features else KINDS[kind]
    options = {"key": 0, "max_evals": BUDGET, "stop": stop} | ({"batch": 6} if "batch" in features else {})
    if "PerRun" in features:
        if "resuming" in features:
            options["checkpoint"] = folder
            with pytest.warns(UserWarning, match="no fair sample"):
                study(problem, method, tile=2, time_limit=1e-9, **options)
        return study(problem, method, tile=2, **options), host.calls
    if "resuming" in features:
        first = im.minimize(problem, method, callback=lambda result: result.nfev >= 13, **options)
        assert 13 <= first.nfev < 50
        im.save_state(folder / "search.npz", first.state)
        options["state"] = im.load_state(folder / "search.npz")
    return im.minimize(problem, method, **options), host.calls


def cases():
    """The quick suite has each pair for one kind, taken in turn."""
    for number, pair in enumerate(itertools.combinations(FEATURES, 2)):
        for place, kind in enumerate(KINDS):
            yield (kind, *pair) if place == number % 3 else thorough(kind, *pair)


@pytest.mark.parametrize(("kind", "first", "second"), list(cases()))
def test_a_pair_of_features(kind, first, second, tmp_path):
    features = {first, second}
    stop = im.Stagnation(400, 1e-3) if "stop" in features else None
    found, calls = solve(kind, features, tmp_path, stop)
    truth = bowl(np.asarray(found.x), CENTRES if "PerRun" in features else CENTRES[0])
    assert np.all(found.success) and np.all(found.nfev <= BUDGET)
    # Fresh readings of a point that noise chose, or the value itself.
    assert np.all(truth < (10 * NOISE if "noise" in features else 1e-3 if stop else 1e-5))
    np.testing.assert_allclose(found.fun, truth, rtol=1e-3, atol=NOISE if "noise" in features else 1e-9)
    checks = features == {"host", "resuming"}  # The saved best point is read again.
    assert calls == (np.sum(found.nfev) + checks if "host" in features else 0)
    if stop is not None:
        assert np.all(np.isin(found.status, [im.Status.STOPPED, im.Status.CONVERGED])) and np.all(found.nfev < 1500)
    if "resuming" in features:
        whole = solve(kind, features - {"resuming"}, None, stop)[0]
        np.testing.assert_array_equal([found.fun, found.nfev], [whole.fun, whole.nfev])


@pytest.mark.parametrize(
    "method",
    [im.QuasiNewton(), im.SolisWets(), Population(), thorough(None), thorough(im.CovarianceSearch())],
    ids=repr,
)
def test_a_rule_that_never_fires_changes_nothing(method):
    problem, options = im.problems.rosenbrock(4), {"key": 0, "max_evals": 1500}
    free, watched = (im.minimize(problem, method, stop=stop, **options) for stop in (None, im.Stagnation(10**6)))
    np.testing.assert_array_equal([*free.x, free.nfev, free.status], [*watched.x, watched.nfev, watched.status])


@pytest.mark.thorough
def test_nor_does_it_change_a_study():
    problem, options = im.problems.rosenbrock(4), {"runs": 16, "max_evals": 300, "tile": 16}
    assert_same_runs(*(study(problem, Population(), stop=stop, **options) for stop in (None, im.Stagnation(10**6))))


@pytest.mark.parametrize("wrap", [lambda method: method, thorough(im.Multistart)])
def test_gradients_and_a_rule_on_an_integer_variable(wrap):
    problem = im.Problem(bowl, im.Box([-4, -2], [4, 2], integer=[True, False]), (np.array([2.2, 0.3]),))
    found = im.minimize(problem, wrap(im.DefaultSearch(gradient=True)), key=0, max_evals=999, stop=im.Stagnation(300))
    np.testing.assert_allclose(found.x, [2, 0.3], atol=1e-3)


def test_a_bound_search_stops_by_its_rule():
    search = im.PureRandomSearch().bind(im.problems.sphere(2), stop=im.MissProbability(0.01), batch=10)
    last = jax.lax.while_loop(lambda s: s.status == im.Status.RUNNING, lambda s: search.step(s, 0)[0], search.init(0))
    assert (last.status, last.nfev) == (im.Status.STOPPED, 300)  # The block in which the 299th point falls.


class Witness(Population):
    """It proposes the first block that it was given for ever, and so shows what that was."""

    block: int = 5

    def propose(self, problem, run, random):
        return run.memory, run.memory[0]


WRAPPERS = {
    "none": lambda method: method,
    "Multistart": im.Multistart,
    "ClusteredMultistart": im.ClusteredMultistart,
    "MixedWithUniform": lambda method: im.MixedWithUniform(method, 0.0),
    "Averaged": lambda method: im.Averaged(method, 1),
    "Alternating": lambda method: im.Alternating(im.PureRandomSearch(), method, 3, 999),
    "StatisticalSearch": lambda method: im.StatisticalSearch(method, 0.0, 1e9, 1, 1),
}


@pytest.mark.parametrize(("name", "batch"), [*((name, 1) for name in WRAPPERS), *(("none", n) for n in (2, 5, 7, 11))])
def test_a_block_method_gets_a_real_first_block(name, batch):
    seen = []
    problem = im.Problem(im.on_host(lambda x: (seen.append(tuple(x)), bowl(x, 0))[1]), BOX)
    im.minimize(problem, WRAPPERS[name](Witness()), key=0, max_evals=66, batch=batch)
    repeated = [point for point in set(seen) if seen.count(point) > 3]
    assert len(repeated) == 5 * max(batch // 5, 1)


@pytest.mark.parametrize("how", ["host", "Multistart", "batch=32", "batch=7"])
def test_a_users_population_is_as_good_wrapped_as_unwrapped(how):
    problem = im.Problem(bowl, im.Box(np.full(4, -2), 2), 0.3)

    def evaluations(problem, method, **options):
        runs = [im.minimize(problem, method, key=key, max_evals=9000, target=1e-4, **options) for key in range(7)]
        return np.median([run.nfev for run in runs])

    usual = evaluations(problem, Population())
    if how == "host":
        problem = im.Problem(im.on_host(bowl), problem.domain, 0.3)
    batch = int(how[6:]) if "=" in how else 1
    paid = batch * -(-20 // batch) / 20  # Random starts fill the last piece of each block.
    found = evaluations(problem, im.Multistart(Population()) if how == "Multistart" else Population(), batch=batch)
    assert found < 1.3 * paid * usual < 4000


def test_a_block_that_comes_from_a_traced_field_is_refused_with_the_cure():
    class Sized(BestOfEight):
        half: int = 4
        block = property(lambda self: 2 * self.half)

    with pytest.raises(TypeError, match="static"):
        im.minimize(im.problems.sphere(2), Sized(), key=0, max_evals=99)


def test_independent_draws_stay_so_in_any_batch():
    class Uniform(im.Method):
        block, draws_independently = 4, True

        def propose(self, problem, run, random):
            return (), random.each(problem.domain.draw, 4)

    options = {"key": 0, "max_evals": 999, "stop": im.MissProbability(0.01), "batch": 3}
    assert im.minimize(im.problems.sphere(2), Uniform(), **options).nfev == 300


@pytest.mark.parametrize(
    ("members", "named"), [({"is_local": True}, "start"), ({"uses_residuals": True}, "sum_of"), ({"block": 0}, "block")]
)
def test_a_method_that_cannot_work_is_refused_at_bind(members, named):
    with pytest.raises(ValueError, match=named):
        type("Mistaken", (Population,), members)().bind(im.problems.sphere(2))


def test_a_wrapper_needs_all_that_its_methods_need_and_promises_nothing():
    class Descending(im.Method):
        @property
        def uses_gradient(self):
            return not super().uses_gradient

        def propose(self, problem, run, random):
            return (), run.best

    both = im.Alternating(im.PureRandomSearch(), im.Averaged(Descending()), 5, 5).traits
    assert {name for name, is_set in both._asdict().items() if is_set} == {
        *("uses_gradient", "needs_slopes", "needs_continuum", "needs_uniform_law")
    }


@pytest.mark.thorough
def test_the_budget_changes_neither_the_run_nor_the_program_within_each_loop(compilations):
    def solve(budget):
        found = im.minimize(im.problems.rastrigin(4), key=0, max_evals=budget, target=1e-3)
        return bool(found.success), int(found.nfev), float(found.fun), len(compilations)

    assert solve(10**5) == solve(10**5 + 1) == solve(10**6)
    short, shorter = solve(5000), solve(4999)
    assert short[3] == shorter[3] and (not shorter[0] or short == shorter)
