"""The user's precision, device, mesh and debugging switches reach every program."""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import METHODS, Population, finish, start_python, study, thorough

import infimum as im
from infimum.engine import jaxprs

BOX = im.Box(-np.ones(3), 1)
SWITCHES = "debug_nans", "check_tracer_leaks", "disable_jit"
CORE = [METHODS["ImprovingHitAndRun"], Population(), thorough(METHODS["QuasiNewton"]), thorough(None)]


def ripples(x):
    return jnp.sum(x**2 - jnp.cos(9 * x))


@pytest.mark.parametrize("switch", SWITCHES)
@pytest.mark.parametrize("method", CORE, ids=repr)
def test_the_contract_holds_under_each_debugging_switch(method, switch):
    problem = im.Problem(ripples, BOX)

    def solve(key):
        return im.minimize(problem, method, key=key, max_evals=45)

    with getattr(jax, switch)(True):
        results = solve(0), jax.jit(jax.vmap(solve))(np.arange(2)), study(problem, method, runs=3, max_evals=45, tile=4)
    for found in results:
        x = np.reshape(found.x, (-1, 3))
        assert np.all((found.nfev == 45) | (found.status == im.Status.CONVERGED)) and np.all(found.success)
        assert np.abs(x).max() <= 1
        np.testing.assert_allclose(np.ravel(found.fun), np.sum(x**2 - np.cos(9 * x), axis=1), atol=1e-5)


@pytest.mark.thorough
@pytest.mark.parametrize("switch", SWITCHES)
def test_so_does_the_error_bar(switch):
    with getattr(jax, switch)(True):
        found = im.minimum_interval(im.Problem(ripples, BOX), key=0, tol=1e-3)
    assert found.lower <= -3 <= found.upper


def test_a_study_with_an_input_for_each_run_leaks_no_tracer():
    problem = im.Problem(lambda x, c: x[0] + c, BOX, im.PerRun([0.0, 10]))
    with jax.checking_leaks():
        assert study(problem, im.PureRandomSearch(), max_evals=9, tile=2).fun.round(-1).tolist() == [0, 10]


def test_the_switches_show_the_users_own_objective():
    seen = []
    with jax.debug_nans(True), pytest.raises(FloatingPointError, match="sqrt"):
        im.minimize(im.Problem(lambda x: jnp.sqrt(x[0] + 0.5), BOX), im.PureRandomSearch(), key=0, max_evals=50)

    def watched(x):
        if not isinstance(x, jax.core.Tracer):
            seen.append(float(x[0]))
        return x[0]

    with jax.disable_jit():
        found = im.minimize(im.Problem(watched, BOX), im.PureRandomSearch(), key=0, max_evals=9)
    assert len(seen) == 9 and min(seen) == found.fun


@pytest.mark.parametrize(("chosen", "expected"), [(None, "HIGHEST"), ("bfloat16", "DEFAULT")])
def test_an_objectives_products_have_full_precision_unless_the_user_chose_another(chosen, expected):
    matrix = np.random.default_rng(0).normal(size=(200, 3))
    problem = im.Problem(lambda x: jnp.sum(jnp.dot(matrix, x) ** 2), BOX)
    with jax.default_matmul_precision(chosen):
        traced = jax.make_jaxpr(jax.vmap(lambda key: im.minimize(problem, im.SolisWets(), key=key, max_evals=9).fun))
        products = [eqn for eqn in jaxprs.equations(traced(np.arange(4))) if eqn.primitive.name == "dot_general"]
    assert products and {eqn.params["precision"][0].name for eqn in products} == {expected}


def test_a_studys_program_follows_the_precision_in_force():
    def reads_the_setting(x):
        return x[0] + (jax.config.jax_default_matmul_precision == "bfloat16") * 10

    def least():
        return study(im.Problem(reads_the_setting, BOX), im.PureRandomSearch(), runs=2, max_evals=9, tile=2).fun.min()

    assert least() < 1
    with jax.default_matmul_precision("bfloat16"):
        assert least() > 9


def test_export_with_a_symbolic_batch():
    solve = jax.jit(jax.vmap(lambda key: im.minimize(im.Problem(ripples, BOX), im.SolisWets(), key=key, max_evals=9).x))
    exported = jax.export.export(solve)(jax.ShapeDtypeStruct(jax.export.symbolic_shape("runs"), np.int32))
    np.testing.assert_allclose(exported.call(jnp.arange(3)), solve(jnp.arange(3)), atol=1e-5)


MESHES = """
import jax, jax.numpy as jnp, numpy as np, infimum as im
from jax.sharding import AxisType, NamedSharding, PartitionSpec as P
from infimum.engine.xla import HAS_EMPTY_SHARD_MAP
from infimum.studies import workers

box, centres = im.Box([-1, -1], [1, 1]), np.linspace(-0.5, 0.5, 64, dtype="f4")

def solve(centre):
    problem = im.Problem(lambda x: jnp.sum((x - centre) ** 2), box)
    return im.minimize(problem, im.QuasiNewton(), key=0, max_evals=60, batch=3).x[0]

def studied(**options):
    return im.study(im.problems.sphere(2), im.SolisWets(), key=0, runs=9, max_evals=30, tile=4, **options).x

usual = studied()
for kind in (AxisType.Auto, AxisType.Explicit):
    mesh = jax.make_mesh((2,), ("d",), axis_types=(kind,), devices=jax.devices()[:2])
    sharded = jax.device_put(centres, NamedSharding(mesh, P("d")))
    with jax.set_mesh(mesh):
        assert (studied() == usual).all() and (studied(devices=jax.devices()[2:]) == usual).all()
        by_shard = jax.shard_map(jax.vmap(solve), in_specs=P("d"), out_specs=P("d"), check_vma=HAS_EMPTY_SHARD_MAP)
        for function in (jax.vmap(solve), by_shard):
            program = jax.jit(function).lower(sharded).compile()
            found = program(sharded)
            assert found.sharding.spec == P("d") and "all-gather" not in program.as_text()
            np.testing.assert_allclose(found, centres, atol=1e-3)

with jax.set_mesh(mesh):
    slopes = jax.shard_map(jax.vmap(jax.grad(solve)), in_specs=P("d"), out_specs=P("d"), check_vma=False)
    np.testing.assert_allclose(jax.jit(slopes)(sharded), 1, atol=1e-3)

run, used = workers.Workers.run, []
workers.Workers.run = lambda self, *rest: (used.append(self._plan.target.devices), run(self, *rest))
with jax.default_device(jax.devices()[1]):
    assert (studied() == usual).all() and used == [(jax.devices()[1],)]
    assert im.minimize(im.problems.sphere(2), im.SolisWets(), key=0, max_evals=9).x.devices() == {jax.devices()[1]}
"""


@pytest.mark.thorough
def test_meshes_and_the_default_device():
    finish(start_python("-c", MESHES, JAX_NUM_CPU_DEVICES="3", XLA_FLAGS=os.environ["XLA_FLAGS"]))
