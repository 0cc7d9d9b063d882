"""Workers, blocks told from elsewhere, the clock, callbacks, exceptions and saved searches."""

import concurrent.futures
import itertools
import os
import signal
import threading
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import finish, start_python, study

import infimum as im
from infimum.solver.evaluators import part_size
from infimum.storage.archive import DamagedFileError

BOX = im.Box(np.full(3, -2), 2)


def bowl(x):
    return np.sum((np.asarray(x, float) - 0.3) ** 2, axis=-1)


def solve(fun, **options):
    return im.minimize(im.Problem(fun, BOX), **{"key": 0, "max_evals": 50, "batch": 8} | options)


def assert_same(a, b):
    np.testing.assert_array_equal([*a.x, a.fun, a.nfev], [*b.x, b.fun, b.nfev])


@pytest.mark.thorough
def test_results_do_not_depend_on_the_workers():
    expected, sizes = solve(im.on_host(bowl)), []
    assert_same(solve(im.on_host(lambda x: (sizes.append(len(x)), bowl(x))[1], vectorized=True)), expected)
    assert sizes == [8] * 6 + [2]
    assert_same(solve(im.on_host(lambda x: float(np.sum((x.astype(float) - 0.3) ** 2)), workers=2)), expected)
    with concurrent.futures.ThreadPoolExecutor(3) as pool:
        assert_same(solve(im.on_host(bowl, workers=pool.map)), expected)
        assert_same(solve(im.on_host(bowl, vectorized=True, workers=pool.map)), expected)
        assert im.DefaultSearch().bind(im.Problem(im.on_host(bowl, workers=pool.map), BOX)).method.block % 3 == 0


@pytest.mark.filterwarnings("ignore")  # Dask's own, of its sockets and its dashboard.
def test_a_dask_cluster_serves_as_workers():
    from distributed import Client, LocalCluster

    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    local["worker_dashboard_address"] = "127.0.0.1:0"
    with LocalCluster(n_workers=2, processes=False, **local) as cluster, Client(cluster) as client:
        found = solve(im.on_host(lambda x: float(np.sum((x.astype(float) - 0.3) ** 2)), workers=client.map))
    assert_same(found, solve(im.on_host(bowl)))


def test_a_worker_that_dies_is_reported():
    with pytest.raises(RuntimeError, match="worker died"):
        solve(im.on_host(lambda x: os._exit(1), workers=2))


def test_args_reach_a_host_objective_as_they_were_given(tmp_path):
    import pandas

    given, seen = (pandas.DataFrame({"a": [1.0]}), "mesh", tmp_path), []
    problem = im.Problem(im.on_host(lambda x, *args: (seen.append(args), bowl(x))[1]), BOX, given)
    im.minimize(problem, im.PureRandomSearch(), key=0, max_evals=2)
    study(problem, im.PureRandomSearch(), runs=1, max_evals=2)
    assert len(seen) == 4 and all(a is b for args in seen for a, b in zip(args, given, strict=True))


def test_blocks_told_from_elsewhere_give_the_same_search():
    search = im.DefaultSearch().bind(im.Problem(im.on_host(bowl), BOX), max_evals=50, batch=8)
    state = search.init(0)
    while state.status == im.Status.RUNNING:
        state, points = search.ask(state, 0)
        state = search.tell(state, bowl(points))
    assert state.nfev == 50 and state.fun == pytest.approx(bowl(state.x), abs=1e-6) and state.fun < 1e-3
    with pytest.raises(ValueError, match="8 values"):
        search.tell(search.ask(state, 0)[0], np.zeros(7))


@pytest.mark.parametrize("kind", [KeyError, KeyboardInterrupt])
def test_an_exception_keeps_the_best_of_half_a_block_and_the_search_goes_on(kind):
    values = []

    def fragile(x):
        if len(values) == 11:
            raise kind("mesh")
        values.append(bowl(x) - 100 * (len(values) == 9))
        return values[-1]

    with pytest.raises(kind, match="mesh") as caught:
        solve(im.on_host(fragile))
    result = caught.value.result
    assert (result.nfev, result.status, result.success) == (11, im.Status.INTERRUPTED, False)
    mended = im.on_host(lambda x: bowl(x) - 100 * np.array_equal(x, result.x))
    assert result.fun == pytest.approx(values[9]) and solve(mended, state=result.state).nfev == 50


@pytest.mark.thorough
def test_residuals_that_fail_at_the_first_call_leave_a_result_to_go_on_from():
    with pytest.raises(ZeroDivisionError) as caught:
        solve(im.sum_of_squares(im.on_host(lambda x: 1 // 0)))
    assert caught.value.result.nfev == 0
    assert solve(im.sum_of_squares(im.on_host(lambda x: x - 0.3)), state=caught.value.result.state).fun < 1e-6


def test_a_simulator_with_undeclared_noise_still_goes_on():
    rng = np.random.default_rng(0)
    shaky = im.on_host(lambda x: bowl(x) + 0.1 * rng.normal())
    assert solve(shaky, state=solve(shaky, max_evals=24).state).nfev == 50


def compiled_bowl(x):
    return jnp.sum((x - 0.3) ** 2)


@pytest.mark.parametrize("fun", [compiled_bowl, im.on_host(bowl)])
def test_a_callback_a_deadline_and_ctrl_c_end_a_long_search(fun, monkeypatch, terminal):
    def run(**options):
        return im.minimize(im.Problem(fun, BOX), im.PureRandomSearch(), key=0, max_evals=10**9, **options)

    stopped = run(callback=lambda result: result.nfev >= 40, progress=True)
    assert stopped.status == im.Status.STOPPED and 40 <= stopped.nfev < 45 and "eval" in terminal.readouterr().err
    with pytest.raises(KeyboardInterrupt) as caught:
        handler = signal.signal(signal.SIGINT, signal.default_int_handler)
        run(callback=lambda result: result.nfev >= 40 and signal.raise_signal(signal.SIGINT))
    signal.signal(signal.SIGINT, handler)
    assert_same(caught.value.result, stopped)
    monkeypatch.setattr(time, "monotonic", itertools.count().__next__)
    late = run(time_limit=30)
    assert late.status == im.Status.TIME_LIMIT and late.fun == pytest.approx(bowl(late.x), abs=1e-5)
    with pytest.raises(ValueError, match="jit"):
        jax.jit(lambda: run(time_limit=1))()


def test_a_study_that_runs_out_of_time_is_marked(tmp_path):
    options = {"runs": 10**6, "max_evals": 10**9, "target": 1e-9, "time_limit": 1e-9, "tile": 16}
    with pytest.warns(UserWarning, match="no fair sample"):
        done = study(im.Problem(compiled_bowl, BOX), im.PureRandomSearch(), **options)
    done.save(tmp_path / "part.npz")
    for part in (done, im.load_study(tmp_path / "part.npz")):
        assert part.is_partial and len(part) < 10**6
        with pytest.raises(ValueError, match="time_limit"):
            part.hitting_times()


@pytest.mark.thorough
def test_a_saved_search_goes_on_in_a_new_process(tmp_path):
    path, call = tmp_path / "search.npz", "im.minimize(im.problems.sphere(3), im.SolisWets(), key=0, max_evals={})"
    finish(start_python("-c", f"import infimum as im; im.save_state({str(path)!r}, {call.format(20)}.state)"))
    whole, continued = eval(call.format(60)), eval(call.format("60, state=im.load_state(path)"))
    np.testing.assert_allclose([*continued.x, continued.nfev], [*whole.x, 60], atol=1e-6)
    with np.load(path, allow_pickle=False) as saved:
        assert all(saved[name].dtype != object for name in saved if name != "study.json")
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(DamagedFileError):
        im.load_state(path)


@pytest.mark.thorough
def test_an_objective_that_cannot_be_sent_to_a_worker_is_refused_with_the_cure():
    lock = threading.Lock()
    problem = im.Problem(im.on_host(lambda x: float(lock.locked()), workers=2), im.Box([0], [1]))
    with pytest.raises(TypeError, match="thread pool"):
        im.minimize(problem, key=0, max_evals=4)


@pytest.mark.thorough
def test_a_costly_block_is_shared_between_threads_with_every_value_in_its_place():
    times = np.linspace(0, 1, 50_000, dtype=np.float32)
    problem = im.Problem(lambda x: jnp.mean((jnp.sin(x[0] * times) - np.sin(2 * times)) ** 2), im.Box([0], [9]))
    assert part_size(im.DefaultSearch().bind(problem, batch=301)) < 301
    result = im.minimize(problem, key=0, max_evals=903, batch=301)
    assert result.nfev == 903
    np.testing.assert_allclose([*result.x, result.fun], [2, problem.fun(result.x)], rtol=1e-2, atol=1e-7)
