"""Within one process, a call follows what its functions read now."""

import collections
import dataclasses
import functools
import gc
import sys
import threading
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import infimum as im
from infimum.engine import edits, library

BOX, SHIFT = im.Box([-1], [1]), 0.0


def least(fun):
    return im.minimize(im.Problem(fun, BOX), im.PureRandomSearch(), key=0, max_evals=5).fun


def test_an_array_a_dict_and_a_global(monkeypatch):
    table, options = np.zeros(2), {"lift": 0.0}

    def fun(x):
        return 0 * x[0] + jnp.sum(table) + options["lift"] + SHIFT

    assert least(fun) == 0
    table[1] = 1
    assert least(fun) == 1
    options["lift"] = 2.0
    assert least(fun) == 3
    monkeypatch.setitem(globals(), "SHIFT", 4.0)
    assert least(fun) == 7
    assert np.all(im.study(im.Problem(fun, BOX), im.SolisWets(), key=0, runs=3, max_evals=5, progress=False).fun == 7)


@dataclasses.dataclass(slots=True)
class Slots:
    c: float = 1.0


class Model:
    c = 1.0

    @property
    def lift(self):
        return self.c

    def loss(self, x):
        return 0 * x[0] + self.lift

    def excess(self, x):
        return x - self.c


class Forgetful(Model):
    def __getstate__(self):
        vars(self).clear()


def lift_of(module):
    return module.c


def with_c(holder):
    holder.c = 1.0
    return holder


SETTINGS = with_c(types.ModuleType("settings"))


def set_c(holder):
    holder.c = 4.0


# What holds a 1, how it is read, and how it becomes a 4.
HOLDERS = {
    "slots, read whole": (Slots, lambda held: sum(dataclasses.astuple(held)), set_c),
    "a property": (Model, lambda held: held.lift, set_c),
    "hooks for pickle": (lambda: with_c(Forgetful()), lambda held: vars(held)["c"], set_c),
    "a class": (lambda: type("Own", (Model,), {}), lambda held: held().lift, set_c),
    "a module": (lambda: with_c(types.ModuleType("own")), lambda held: held.c, set_c),
    "a function's attribute": (lambda: with_c(lambda: None), lambda held: held.c, set_c),
    "what cannot be pickled": (lambda: with_c(threading.local()), lambda held: held.c, set_c),
    "a deque": (lambda: collections.deque([1.0], 1), sum, lambda held: held.append(4.0)),
    "a JAX array": (lambda: [jnp.ones(())], sum, lambda held: held.append(held.pop() * 4)),
    "a sparse matrix": (lambda: scipy.sparse.csr_array([[1.0]]), lambda held: held.sum(), lambda m: m.data.fill(4)),
    "a partial": (lambda: functools.partial(dict, c=1.0), lambda held: held()["c"], lambda p: p.keywords.update(c=4.0)),
}


@pytest.mark.parametrize("name", HOLDERS)
def test_whatever_holds_the_number(name):
    make, read, edit = HOLDERS[name]
    held = make()

    def fun(x):
        return 0 * x[0] + read(held)

    assert least(fun) == 1
    edit(held)
    assert least(fun) == 4


def test_a_bound_method_is_new_each_time_but_its_object_is_not():
    model = Model()
    assert least(model.loss) == 1
    set_c(model)
    assert least(model.loss) == 4


def test_a_new_function_gets_neither_an_old_helper_nor_an_old_copy():
    model, table = Model(), np.ones(2)
    helper = jax.jit(model.loss)
    assert least(lambda x: helper(x) + jnp.sum(table)) == 3
    set_c(model)
    assert least(lambda x: helper(x) + jnp.sum(table)) == 6
    table[0] = 11
    assert least(lambda x: helper(x) + jnp.sum(table)) == 16


def test_a_counter_of_calls_is_no_edit_and_hides_none():
    state = {"calls": 0, "c": 1.0}

    def fun(x):
        state["calls"] += 1
        return 0 * x[0] + state["c"]

    assert least(fun) == 1
    for calls in state["calls"], 0:
        state["calls"] = calls
        assert least(fun) == 1 and state["calls"] == calls
    state["c"] = 4.0
    assert least(fun) == 4


def test_an_edit_that_makes_no_difference_compiles_nothing_and_spares_the_users_own_programs(compilations):
    model, own = Model(), jax.jit(lambda x: 3 * x)
    model.history = np.zeros(3)
    for turn in range(3):
        model.result, model.history[turn] = least(model.loss), own(turn + 1.0)
        if turn == 0:
            compilations.clear()
    assert not compilations and not library.is_patched()


def test_an_edit_is_seen_after_its_function_was_forgotten(monkeypatch):
    model = Model()
    assert least(model.loss) == 1
    with monkeypatch.context() as patch:
        patch.setattr(edits, "_MOST_HOLDERS", -sys.maxsize)
        least(lambda x: x[0])
    set_c(model)
    assert least(model.loss) == 4


def test_what_cannot_be_read_does_no_harm():
    model = Model()
    model.dead = weakref.proxy(Model())
    model.deep = functools.reduce(lambda inner, _: Slots(inner), range(20_000))
    assert least(model.loss) == 1
    set_c(model)
    assert least(model.loss) == 4


def test_a_warning_still_names_the_users_line():
    with pytest.warns(UserWarning, match="time_limit") as caught:
        problem = im.Problem(jnp.sum, BOX)
        im.study(problem, im.PureRandomSearch(), key=0, runs=10**5, max_evals=10**6, time_limit=1e-9, progress=False)
    assert caught[0].filename == __file__


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Weights:
    c: jax.Array


def test_a_pytree_in_args_is_data_which_is_neither_traced_again_nor_kept():
    traces, weights = [], Weights(jnp.ones(()))

    def fun(x, weights):
        traces.append(None)
        return 0 * x[0] + weights.c

    def least():
        return im.minimize(im.Problem(fun, BOX, (weights,)), im.PureRandomSearch(), key=0, max_evals=5).fun

    assert least() == 1
    count, weights.c = len(traces), jnp.full((), 4, jnp.float32)
    assert least() == 4 and len(traces) == count
    held, weights.c = weakref.ref(weights.c), None
    gc.collect()
    assert held() is None


def test_a_global_module_that_is_only_passed_on(monkeypatch):
    def fun(x):
        return 0 * x[0] + lift_of(SETTINGS)

    assert least(fun) == 1
    monkeypatch.setattr(SETTINGS, "c", 4.0)
    assert least(fun) == 4


def test_what_a_callback_or_an_outer_objective_changes():
    model = Model()
    problem = im.Problem(model.loss, BOX)
    im.minimize(problem, im.PureRandomSearch(), key=0, max_evals=5, callback=lambda _: set_c(model))
    assert least(model.loss) == 4

    def outer(x):
        model.c = float(x[0])
        assert least(model.loss) == x[0]
        return 0.0

    assert least(im.on_host(outer)) == 0


def test_an_array_that_is_never_read_gives_no_warning():
    model = Model()
    model.penalties = np.array([1e300])
    with np.errstate(over="raise"):
        assert least(model.loss) == 1


def test_an_object_in_args():
    model = Model()
    problem = im.Problem(lambda x, model: model.loss(x), BOX, (model,))
    for model.c in 1.0, 4.0:
        assert im.minimize(problem, im.PureRandomSearch(), key=0, max_evals=5).fun == model.c


def test_what_is_compiled_in_from_args_and_from_a_static_field():
    class Jump(im.Method):
        options: dict = im.static()

        def propose(self, problem, run, random):
            return (), jnp.full(1, self.options["to"])

    def fun(x, table):
        return x[0] + table["lift"][0]

    table, options = np.zeros(1, [("lift", float)]), {}
    for table["lift"], options["to"] in (1, -0.99), (4, -0.99), (4, -1.0):
        problem = im.Problem(fun, BOX, (table,))
        found = im.minimize(problem, Jump(options), key=0, max_evals=2, x0=[0])
        assert found.fun == pytest.approx(table["lift"][0] + options["to"])


def test_a_constraint():
    model = Model()
    for model.c in 0.5, -0.5:
        region = im.Region(BOX, model.excess)
        assert model.c - 0.1 < im.sample(region, 0, 200).max() <= model.c


@pytest.mark.thorough
@pytest.mark.parametrize("through_args", [False, True])
def test_a_kept_region_measures_itself_again(through_args):
    box, centre = im.Box([0], [100]), np.array([10.0])
    if through_args:
        region = im.Region(box, lambda x, c: jnp.abs(x - c) - 0.01, args=(centre,), feasible=[10.0])
    else:
        region = im.Region(box, lambda x: jnp.abs(x - centre) - 0.01, feasible=[10.0])
    problem = im.Problem(jnp.sum, region)
    centre[0] = 70.0
    assert abs(im.minimize(problem, im.PureRandomSearch(), key=0, max_evals=5).x[0] - 70) < 0.011
    centre[0] = 200.0
    with pytest.raises(ValueError, match="was not found"):
        im.sample(region, 0, 5)
    centre[0] = 30.0
    assert np.all(np.abs(im.sample(region, 0, 100) - 30) < 0.011)


def test_a_kept_surface_measures_itself_again():
    shape = {"height": 0.0}
    curve = im.Surface(lambda u: jnp.array([u[0], shape["height"] * u[0] ** 2]), im.Box([0], [1]))
    shape["height"] = 100.0  # Its length is now nearly all height, which is therefore uniform.
    assert abs(im.sample(curve, 0, 4000)[:, 1].mean() - 50) < 4 * 100 / np.sqrt(12 * 4000)


def test_an_edit_elsewhere_costs_a_region_no_call():
    calls, options = [], {"lift": 0.0}
    region = im.Region(BOX, im.on_host(lambda x: calls.append(1) or x[0]))

    def fun(x):
        return x[0] + options["lift"]

    im.PureRandomSearch().bind(im.Problem(fun, region))
    options["lift"], before = 1.0, len(calls)
    im.PureRandomSearch().bind(im.Problem(fun, region))
    assert len(calls) == before > 0
