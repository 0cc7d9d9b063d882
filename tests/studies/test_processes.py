"""One study, bit for bit, whatever the devices, processes and interruptions."""

import signal
import socket
import sys
from pathlib import Path

import pytest
from long_study import RUNS
from support import assert_same_runs, finish, start_python

import infimum as im

SCRIPT = Path(__file__).with_name("long_study.py")
pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs signals")


@pytest.fixture(scope="module")
def start(tmp_path_factory):
    """Starts the study. The processes share their compilations."""
    cache = str(tmp_path_factory.mktemp("compiled"))
    shared = {"JAX_COMPILATION_CACHE_DIR": cache, "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    return lambda *arguments, **environment: start_python(SCRIPT, *arguments, **shared, **environment)


@pytest.fixture(scope="module")
def expected(start, tmp_path_factory):
    path = tmp_path_factory.mktemp("plain") / "study.npz"
    finish(start(path, ""))
    return im.load_study(path)


def start_pair(start, folder, tmp_path, **environment):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    return [start(tmp_path / f"{index}.npz", folder, port, 2, index, **environment) for index in range(2)]


@pytest.mark.thorough
def test_four_devices(start, expected, tmp_path):
    finish(start(tmp_path / "four.npz", "", JAX_NUM_CPU_DEVICES="4"))
    assert_same_runs(im.load_study(tmp_path / "four.npz"), expected)


@pytest.mark.thorough
def test_two_processes(start, expected, tmp_path):
    for process in start_pair(start, tmp_path / "folder", tmp_path):
        finish(process)
    for index in range(2):
        assert_same_runs(im.load_study(tmp_path / f"{index}.npz"), expected)


@pytest.mark.thorough
def test_killed_and_interrupted_at_several_moments(start, expected, tmp_path):
    folder, result = tmp_path / "folder", tmp_path / "result.npz"
    first, second = start_pair(start, folder, tmp_path, SIGNAL="SIGKILL 2")
    try:
        first.communicate(timeout=300)
    finally:
        second.kill()
        second.communicate()
    counts = [len(im.load_study(folder))]
    for name, writes in (("SIGINT", 1), ("SIGKILL", 3)):
        process = start(result, folder, SIGNAL=f"{name} {writes}")
        process.communicate(timeout=300)
        assert process.returncode == -signal.Signals[name]
        partial = im.load_study(folder)
        assert (partial.fun == expected.fun[partial.index]).all()
        counts.append(len(partial))
    assert 0 < counts[0] < counts[1] < counts[2] < RUNS
    finish(start(result, folder))
    assert_same_runs(im.load_study(result), expected)
