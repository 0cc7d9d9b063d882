"""A search that goes on, and workers that are reused, run the function that the user has now."""

import concurrent.futures
import importlib
import multiprocessing.pool
import os
import sys
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import infimum as im
from infimum.problem import pools
from infimum.storage import archive

BOX = im.Box([-3, -3], 3)


def solve(fun, **options):
    return im.minimize(im.Problem(fun, BOX), im.SolisWets(), **{"key": 0, "max_evals": 60} | options)


def noticed(fun):
    return lambda x: (jax.debug.callback(lambda: None), fun(x))[1]


@pytest.mark.parametrize(
    "wrap", [im.on_host, *(pytest.param(w, marks=pytest.mark.thorough) for w in (noticed, jax.jit))]
)
def test_a_state_of_another_objective_is_refused(wrap):
    def walled(x):  # Its penalty is no measure of rounding.
        return ((x - 1) ** 2).sum() + 1e30 * (x[0] < -2)

    first = wrap(walled)
    state = solve(first, x0=[-2.01, 0]).state
    assert state.run.highest > 1e29 and solve(first, state=state, max_evals=70).nfev == 70
    for other in (lambda x: ((x + 1) ** 2).sum() + 5, lambda x: x[0] * np.nan):
        with pytest.raises(ValueError, match="another objective"):
            solve(wrap(other), state=state, max_evals=70)


def test_going_on_adds_one_call_and_changes_no_point(tmp_path):
    calls = []
    fun = im.on_host(lambda x: (calls.append(tuple(x)), np.sum(x**2))[1])
    solve(fun)
    whole, calls[:] = list(calls), []
    first = solve(fun, max_evals=25)
    im.save_state(tmp_path / "search.npz", first.state)
    assert solve(fun, state=im.load_state(tmp_path / "search.npz")).nfev == 60
    assert calls == [*whole[:25], tuple(np.asarray(first.x)), *whole[25:]]


def results(workers, function, count=1):
    found = {}
    pools.run(workers, function, [()] * count, found.__setitem__)
    return list(found.values())


def test_workers_follow_the_code_the_folder_the_environment_and_x64(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (tmp_path / "model_part.py").write_text("SHIFT = 1")
    (tmp_path / "model.py").write_text(
        "import os, model_part\n"
        "def read(): return model_part.SHIFT, os.getcwd(), os.getenv('MESH'), os.getenv('JAX_ENABLE_X64'), os.getpid()"
    )
    read = importlib.import_module("model").read
    ((*first, process),) = results(1, read)
    assert first == [1, os.getcwd(), None, "0"] and results(1, read)[0][-1] == process
    (tmp_path / "model_part.py").write_text("SHIFT = 22")
    importlib.reload(sys.modules["model_part"])
    assert results(1, read)[0][0] == 22
    monkeypatch.chdir(tmp_path)
    assert results(1, read)[0][1] == os.getcwd()
    monkeypatch.setenv("MESH", "fine")
    assert results(1, read)[0][2] == "fine"
    with jax.enable_x64(True):
        assert results(1, read)[0][3] == "1"


def test_threads_share_one_pool_that_is_not_forked(monkeypatch):
    monkeypatch.setattr(os, "fork", None)
    with concurrent.futures.ThreadPoolExecutor(3) as threads:
        found = threads.map(lambda _: results(2, os.getpid, 4), range(6))
    assert len({process for block in found for process in block}) <= 2


@pytest.mark.parametrize("kind", ["executor", "pool", "function"])
def test_an_exception_loses_no_finished_point_of_any_map(kind):
    calls, lock = [], threading.Lock()

    def fragile(x):
        with lock:
            calls.append(x)
            if len(calls) == 13:
                raise KeyError("mesh")
        return np.sum(x**2)

    with concurrent.futures.ThreadPoolExecutor(4) as executor, multiprocessing.pool.ThreadPool(4) as pool:
        workers = {"executor": executor.map, "pool": pool.map, "function": lambda f, xs: executor.map(f, xs)}[kind]
        with pytest.raises(KeyError, match="mesh") as caught:
            solve(im.on_host(fragile, workers=workers), batch=4)
    assert caught.value.result.nfev == len(calls) - 1 == 15


def test_a_map_to_other_processes_keeps_them_too():
    found = {}
    with multiprocessing.get_context("spawn").Pool(1) as pool, pytest.raises(ValueError, match="mesh"):
        pools.run(pool.map, int, [("1",), ("mesh",), ("3",)], found.__setitem__)
    assert found == {0: 1, 2: 3}


@pytest.mark.thorough
def test_a_flipped_bit_leaves_a_file_whole_or_refused(tmp_path):
    path, arrays = tmp_path / "file.npz", {name: np.arange(3) + ord(name) for name in "a"}
    archive.write_archive(path, {}, arrays.items())
    sound = path.read_bytes()
    for bit in range(8 * sound.index(b"PK\x01\x02"), 8 * len(sound)):  # No checksum covers this part.
        damaged = bytearray(sound)
        damaged[bit // 8] ^= 1 << bit % 8
        path.write_bytes(damaged)
        try:
            np.testing.assert_equal(archive.read_archive(path), ({}, arrays))
        except archive.DamagedFileError:
            continue


def test_a_save_removes_what_a_killed_one_left_but_not_a_live_one(tmp_path):
    path, state = tmp_path / "search.npz", im.SolisWets().bind(im.Problem(jnp.sum, BOX)).init(0)
    (tmp_path / ".search.npz.0123abcd.tmp").write_bytes(b"half")
    with archive.atomic(path) as live:
        live.write(b"whole")
        live.flush()
        im.save_state(path, state)
    assert list(tmp_path.iterdir()) == [path] and path.read_bytes() == b"whole"
