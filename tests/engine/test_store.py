"""The store of compiled programs: that it answers, that it never answers wrongly, and that its failures cost only time.

``programs.forget()`` stands for a new process, except where only a real one could fail.
"""

import concurrent.futures
import errno
import itertools
import json
import os
import pickle
import stat
import sys
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_same_runs, finish, start_python

import infimum as im
from infimum import cli
from infimum.engine import keys, library, programs, store, xla
from infimum.engine.lanes.interpreter import Lanes
from infimum.engine.xla import Tuning
from infimum.search.traits import Traits
from infimum.solver import evaluators

BOX, X = im.Box(-np.ones(2), 1), np.arange(3, dtype=np.float32)


@pytest.fixture(autouse=True)
def folder(compilations, monkeypatch, tmp_path):
    monkeypatch.setenv("INFIMUM_CACHE", str(tmp_path / "store"))
    programs.forget()
    return tmp_path / "store" / "programs"


@pytest.fixture
def compiles(compilations):
    """Whether a call compiles in a new process."""

    def compiles(call):
        programs.forget()
        compilations.clear()
        call()
        return bool(compilations)

    return compiles


def doubled(x):
    return 2 * x + 1


def double(**options):
    np.testing.assert_array_equal(programs.run(doubled, X, **options), [1, 3, 5])


def bowl(x):
    return jnp.sum((x - 0.25) ** 2)


def solve(fun, *args, method=None, domain=BOX):
    return im.minimize(im.Problem(fun, domain, args), method or im.PureRandomSearch(), key=0, max_evals=20)


def studied(fun, method=None):
    return im.study(im.Problem(fun, BOX), method or im.SolisWets(), key=0, runs=20, max_evals=20, progress=False)


def in_a_process(script, **environment):
    start = """import json, sys, jax, jax.numpy as jnp, numpy as np, infimum as im
compiled = []
jax.monitoring.register_event_duration_secs_listener(lambda e, _, **__: "backend_compile" in e and compiled.append(e))
"""
    end = "\nprint(json.dumps([len(compiled), [np.asarray(a).tobytes().hex() for a in jax.tree.leaves(found)]]))"
    return json.loads(finish(start_python("-c", start + script + end, **environment)))


# What a key holds.


@pytest.mark.parametrize(
    "change",
    [
        lambda patch: patch.setattr(library, "SOURCE", "another"),
        lambda patch: patch.setattr(library, "versions", lambda: {"jaxlib": "0"}),
        lambda patch: patch.setattr(sys, "version", "4"),
        lambda patch: patch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=false"),
        lambda patch: patch.setattr(keys, "processor", lambda: "without AVX"),
        lambda patch: patch.setattr(keys, "usable_cores", lambda: 99),
        lambda patch: patch.setattr(jax, "device_count", lambda: 99),
    ],
    ids=["source", "versions", "python", "flags", "processor", "cores", "devices"],
)
def test_other_surroundings_get_another_program(change, compiles, monkeypatch):
    assert compiles(double) and not compiles(double)
    change(monkeypatch)
    assert compiles(double)


def test_other_options_and_settings_get_another_program(compiles):
    assert compiles(double) and compiles(lambda: double(tuning=Tuning.ONE_CORE))
    for setting in jax.enable_x64(True), jax.default_matmul_precision("bfloat16"):
        with setting:
            assert compiles(double) and not compiles(double)


def with_table(place):
    table = np.zeros(5000, np.float32)  # Printed, its middle would be left out.
    table[place] = 1
    return lambda x: jnp.sum(x) + jnp.sum(table * jnp.arange(5000))


def with_table_in_a_loop(place):
    inner = jax.jit(with_table(place))
    return lambda x: jax.lax.fori_loop(0, 2, lambda _, total: total + inner(x), 0.0)


EDITS = {
    "a number": lambda edit: lambda x: jnp.sum(x) + (1 + edit * 2**-20) * 2**22,
    "an operation": lambda edit: lambda x: (jnp.sin, jnp.cos)[edit](x[0]),
    "a closed-over array": lambda edit: with_table(2500 + edit),
    "an array in a loop": lambda edit: with_table_in_a_loop(2500 + edit),
    "a JAX array": lambda edit: (lambda shift: lambda x: jnp.sum(x + shift))(jnp.array([0.0, edit])),
}


@pytest.mark.thorough
@pytest.mark.parametrize("run", [solve, studied])
@pytest.mark.parametrize("name", EDITS)
def test_an_edited_objective_is_not_answered_by_the_old_program(name, run, compiles):
    first, again, second = map(EDITS[name], (0, 0, 1))
    run(first)
    assert not compiles(lambda: run(again))
    found = run(second)
    x, fun = np.reshape(found.x, (-1, 2))[0], np.ravel(found.fun)[0]
    assert abs(fun - second(x)) < abs(first(x) - second(x)) / 4


def test_it_matters_which_argument_and_which_constraint_is_read():
    assert [round(float(solve(lambda x, *args, i=i: args[i] + 0 * x[0], 3.0, 4.0).fun)) for i in (0, 1)] == [3, 4]
    for sign in 1, -1:
        assert sign * solve(bowl, domain=im.Region(BOX, lambda x, sign=sign: sign * x[0])).x[0] <= 0


@pytest.mark.parametrize("kind", ["stop_gradient", "custom_jvp"])
def test_an_edit_that_shows_only_in_derivatives_is_seen(kind):
    def slope(has_gradient):
        same = (lambda x: x) if has_gradient else jax.lax.stop_gradient
        if kind == "custom_jvp":
            same = jax.custom_jvp(lambda x: x)
            same.defjvps(lambda tangent, *_: has_gradient * tangent)
        problem, traits = im.Problem(lambda x: bowl(same(x)), BOX), Traits(uses_gradient=True)
        return programs.run(evaluators._measured, problem, np.ones((1, 2), "f4"), None, traits=traits)[1][0, 0]

    assert [slope(0), slope(1)] == [0, 1.5]


def test_an_edited_method_is_seen_and_an_unedited_one_is_loaded(compiles):
    def jump(to):
        class Jump(im.Method):
            def propose(self, problem, run, random):
                return (), jnp.full(2, to)

        return studied(jnp.sum, Jump()).fun.max()

    assert jump(-0.99) == np.float32(-1.98) and not compiles(lambda: jump(-0.99))
    assert jump(-1.0) == -2


def test_a_patched_method_of_the_library_is_seen(monkeypatch):
    assert solve(jnp.sum).fun > -2
    monkeypatch.setattr(im.PureRandomSearch, "propose", lambda self, problem, run, random: (run.memory, -jnp.ones(2)))
    programs.forget()
    assert solve(jnp.sum).fun == -2


def test_an_objective_that_changes_with_each_trace_leaves_nothing_for_another():
    def lifted(lifts):
        return lambda x: 0 * x[0] + next(lifts)

    counter = itertools.count(1.0)
    solve(lifted(counter))
    for lift in np.arange(1, next(counter)).tolist():
        assert solve(lifted(itertools.repeat(lift))).fun == lift


@pytest.mark.parametrize("period", [2, 3, 4])
def test_nor_does_one_that_comes_back_to_its_first_trace(period):
    def lifted(lifts):
        return lambda x: 0 * x[0] + next(lifts)

    solve(lifted(itertools.cycle(map(float, range(period)))))
    for lift in map(float, range(period)):
        assert solve(lifted(itertools.repeat(lift))).fun == lift


@pytest.mark.parametrize("run", [solve, studied])
def test_a_second_process_traces_no_program(run, monkeypatch):
    run(bowl)
    programs.forget()
    monkeypatch.setattr(programs._Call, "jitted", lambda *_: pytest.fail("traced"))
    monkeypatch.setattr(library, "is_patched", lambda: False)
    run(bowl)


def test_after_clearing_jaxs_caches_even_a_file_is_read_again(tmp_path):
    def fun(x):
        return 0 * x[0] + float((tmp_path / "lift").read_text())

    for lift in 1, 2:
        (tmp_path / "lift").write_text(str(lift))
        jax.clear_caches()
        assert solve(fun).fun == lift


def test_the_solver_is_loaded_for_an_objective_that_it_has_never_seen(compilations):
    im.minimize(im.Problem(bowl, BOX), im.DifferentialEvolution(), key=0, max_evals=99)
    programs.forget()
    compilations.clear()
    im.minimize(im.Problem(jnp.max, BOX), im.DifferentialEvolution(), key=0, max_evals=99)
    assert len(compilations) == 1


# Damage.


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: data[: len(data) // 2],
        lambda data: data[:-99] + bytes([data[-99] ^ 1]) + data[-98:],
        lambda data: data[:32] + pickle.dumps("another program"),
    ],
)
def test_a_damaged_entry_is_never_unpickled_and_is_replaced(damage, folder, compiles, monkeypatch):
    double()
    (entry,) = folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    with monkeypatch.context() as patch:
        patch.setattr(pickle, "loads", lambda data: pytest.fail("It was unpickled."))
        assert compiles(double)
    assert not compiles(double) and list(folder.iterdir()) == [entry]


def test_an_entry_under_the_name_of_another_is_not_used(folder, compiles):
    double()
    (entry,) = folder.iterdir()
    programs.run(jnp.negative, X)
    (other,) = set(folder.iterdir()) - {entry}
    other.replace(entry)
    assert compiles(double)


# What is left out.


@pytest.mark.parametrize("reason", ["off", "JAX's cache", "several processes"])
def test_it_stands_aside(reason, folder, compiles, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    if reason == "off":
        monkeypatch.setenv("INFIMUM_CACHE", "off")
    elif reason == "JAX's cache":  # The real one would stay on for the rest of this process.
        values = jax.config.values | {"jax_compilation_cache_dir": "somewhere"}
        monkeypatch.setattr(type(jax.config), "values", property(lambda _: values))
    else:
        monkeypatch.setattr(jax, "process_count", lambda: 2)
    assert compiles(double) and compiles(double) and not any(path.is_file() for path in tmp_path.rglob("*"))


def test_a_callback_and_a_call_under_a_trace_are_not_stored(folder):
    for factor in 2, 3:

        def called_back(x, factor=factor):
            return jax.pure_callback(lambda x: np.asarray(x) * factor, jax.ShapeDtypeStruct((3,), np.float32), x)

        np.testing.assert_array_equal(programs.run(called_back, X), factor * X)
    jax.jit(lambda x: programs.run(doubled, x))(X)
    assert jax.grad(lambda a: programs.run(lambda x: jnp.sum(a * x), X))(1.0) == 3
    assert not list(folder.glob("*"))


def test_only_custom_calls_that_are_known_to_load_are_stored():
    program = jax.jit(doubled).lower(X).compile()
    assert xla.serialised(program, "stablehlo.custom_call @lapack_spotrf_ffi(%0)")[1]
    with pytest.raises(ValueError, match="my_kernel"):
        xla.serialised(program, "stablehlo.custom_call @my_kernel(%0)")


LOADED = """
def fun(x):
    return jnp.sum(jnp.linalg.cholesky(jnp.eye(3) + jnp.outer(x, x)))

problem, method = im.Problem(fun, im.Box(np.zeros(3), 1)), im.SolisWets()
for devices in jax.devices()[1:], jax.devices():
    done = im.study(problem, method, key=0, runs=9, max_evals=9, devices=devices, progress=False)
found = done.x, done.fun
"""


@pytest.mark.thorough
def test_a_new_process_loads_a_program_that_calls_lapack_on_any_of_its_devices():
    first, second = (in_a_process(LOADED, JAX_NUM_CPU_DEVICES="2") for _ in range(2))
    assert first[0] > 0 and second == [0, first[1]]


# The folder and its files.


@pytest.mark.skipif(sys.platform != "linux", reason="Other systems have other folders.")
def test_by_default_it_is_in_the_users_cache_and_only_theirs(monkeypatch, tmp_path):
    monkeypatch.delenv("INFIMUM_CACHE")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    double()
    folder = tmp_path / "infimum" / "programs"
    assert len(list(folder.iterdir())) == 1 and stat.S_IMODE(folder.stat().st_mode) == 0o700


@pytest.mark.skipif(os.name != "posix", reason="It has no such permissions.")
@pytest.mark.parametrize("fault", ["readable", "in a shared folder", "another's"])
def test_a_folder_that_others_can_reach_is_not_used(fault, folder, compiles, monkeypatch, capsys):
    double()
    if fault == "another's":
        monkeypatch.setattr(os, "getuid", lambda: folder.stat().st_uid + 1)
    else:
        folder.chmod(0o750) if fault == "readable" else folder.parent.chmod(0o1777)
    assert compiles(double)
    cli.main(["--cache"])
    assert "chmod it to 700" in capsys.readouterr().out


def test_writers_at_once_leave_one_whole_file_and_a_reader_never_sees_a_part(folder):
    key, values = "0" * 64, [bytes([n]) * 10**6 for n in range(16)]
    store.save(key, lambda: values[0])
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        seen = list(pool.map(lambda value: (store.save(key, lambda: value), store.load(key))[1], values * 4))
    assert all(value in values for value in seen) and [path.name for path in folder.iterdir()] == [f"{key}.program"]


@pytest.mark.parametrize("cap", [("MOST_FILES", 8), ("MOST_BYTES", 8800)])
def test_the_least_recently_used_go_and_no_file_of_another(cap, folder, monkeypatch):
    monkeypatch.setattr(store, *cap)
    for name in (foreign := {"notes.program", "0" * 64, "0" * 64 + ".program.txt"}):
        (store.folder() / name).write_bytes(bytes(9000))
    for number in range(12):
        store.save(key := f"{number:064}", lambda: bytes(1000))
        os.utime(folder / f"{key}.program", (number, number))
        assert store.load("0" * 64) == bytes(1000)
    assert {path.name for path in folder.iterdir()} == foreign | {f"{n:064}.program" for n in (0, *range(5, 12))}


@pytest.mark.parametrize("fault", ["full", "read-only", "a file", "no home", "cannot load", "cannot save"])
def test_a_failure_costs_only_time(fault, folder, compiles, monkeypatch, tmp_path):
    def fail(*_, **__):
        raise OSError(errno.ENOSPC if fault == "full" else errno.EROFS, fault)

    monkeypatch.chdir(tmp_path)
    if fault == "full":
        monkeypatch.setattr(Path, "write_bytes", lambda path, data: (path.touch(), fail()))
    elif fault == "a file":
        folder.parent.touch()
    elif fault == "no home":
        monkeypatch.delenv("INFIMUM_CACHE")
        monkeypatch.setattr("platformdirs.user_cache_dir", lambda *_, **__: "~/.cache/infimum")
    else:
        broken = {"read-only": (Path, "mkdir"), "cannot load": (xla, "loaded"), "cannot save": (xla, "serialised")}
        monkeypatch.setattr(*broken[fault], fail)
    assert compiles(double) and compiles(double)
    assert sum(path.is_file() for path in tmp_path.rglob("*")) == (fault in ("a file", "cannot load"))


def test_a_store_that_has_become_read_only_still_answers(compiles, monkeypatch):
    double()
    monkeypatch.setattr(os, "utime", lambda *_: os.stat("/no such file"))
    assert not compiles(double)


def test_the_command_shows_and_clears_it(folder, capsys):
    double()
    (folder / "mine.txt").touch()
    assert cli.main(["--cache"]) == 0 and f"{folder} holds 1 " in capsys.readouterr().out
    assert cli.main(["--clear-cache"]) == 0 and "holds 0 " in capsys.readouterr().out
    assert [path.name for path in folder.iterdir()] == ["mine.txt"]


# A hit is like a miss.


def test_a_hit_gives_the_same_bits(compiles):
    first = studied(bowl)
    assert not compiles(lambda: assert_same_runs(first, studied(bowl)))


def test_a_hit_gives_results_of_the_same_types(compiles):
    def types():
        return list(map(jax.typeof, jax.tree.leaves(solve(bowl))))

    first = types()
    assert not compiles(types) and types() == first


@pytest.mark.thorough
def test_a_hit_gives_the_same_errors_and_warnings(monkeypatch):
    def said():
        programs.forget()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            solve(lambda x: (warnings.warn("mine", stacklevel=1), bowl(x))[1])
            solve(lambda x, times: jnp.sum(x) + times[1] - times[0], 1.7e9 + np.arange(9.0))
            studied(bowl)
            with pytest.raises((TypeError, ValueError)) as error:
                solve(lambda x: x)
        return {str(warning.message) for warning in caught}, str(error.value)

    monkeypatch.setattr(Lanes, "_run", lambda *_: 1 / 0)
    first = said()
    assert len(first[0]) == 3 and said() == first


def test_a_hit_looks_to_the_memory_maps_as_a_miss_does(monkeypatch):
    monkeypatch.setattr(programs, "free_memory_maps", lambda: free)
    free = np.inf
    double()
    programs.forget()
    free = 10
    with pytest.raises(MemoryError, match="max_map_count"):
        double()


EVERYTHING = """
box, quiet = im.Box(-np.ones(3), 1), {"key": 0, "progress": False}
problem = im.Problem(lambda x: jnp.sum(x**2 - jnp.cos(9 * x)), box)
t = np.linspace(0, 1, 9)
fit = im.Problem(im.sum_of_squares(lambda p: p[0] + p[1] * t - np.cos(t)), im.Box([-5, -5], 5))
walk, best = im.ImprovingHitAndRun(), im.minimize(fit, key=0, max_evals=200).x
found = [
    im.minimize(problem, key=0, max_evals=20_000).x,
    im.minimize(im.Problem(im.on_host(np.sum), box), key=0, max_evals=99).x,
    im.study(problem, runs=9, max_evals=99, **quiet).x,
    im.minimum_interval(problem, key=0, tol=1e-2).lower,
    im.failure_probability(problem, walk, target=-1.0, max_evals=30, **quiet).value,
    im.benchmark({"a": (problem, -3)}, {"walk": walk}, max_evals=99, runs=9, **quiet).ecdf("walk", 99).value,
    im.prove_minimum(problem, key=0, tol=1e-3, max_evals=0).lower,
    im.standard_errors(fit, best),
    tuple(im.profile_intervals(fit, best, key=0, starts=2)),
    im.sample(box, 0, 9),
]
"""


@pytest.mark.thorough
def test_a_second_process_compiles_nothing_for_any_entry_point_and_finds_the_same_bits():
    first, second = in_a_process(EVERYTHING), in_a_process(EVERYTHING)
    assert first[0] > 10 and second == [0, first[1]]
