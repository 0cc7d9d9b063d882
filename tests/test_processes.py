"""One study, bit for bit, whatever the devices, processes and interruptions."""

import signal
import socket
import sys
import time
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


def interrupt(process, folder, number, delay=0.0):
    """Signal the process a while after it next saves finished runs."""
    before, deadline = set(folder.glob("runs-*.npz")), time.monotonic() + 200
    while set(folder.glob("runs-*.npz")) <= before and process.poll() is None and time.monotonic() < deadline:
        time.sleep(0.002)
    time.sleep(delay)
    process.send_signal(number)
    process.communicate(timeout=100)


def start_pair(start, folder, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    return [start(tmp_path / f"{index}.npz", folder, port, 2, index) for index in range(2)]


def test_four_devices(start, expected, tmp_path):
    finish(start(tmp_path / "four.npz", "", JAX_NUM_CPU_DEVICES="4"))
    assert_same_runs(im.load_study(tmp_path / "four.npz"), expected)


def test_two_processes(start, expected, tmp_path):
    for process in start_pair(start, tmp_path / "folder", tmp_path):
        finish(process)
    for index in range(2):
        assert_same_runs(im.load_study(tmp_path / f"{index}.npz"), expected)


def test_killed_and_interrupted_at_several_moments(start, expected, tmp_path):
    folder, result = tmp_path / "folder", tmp_path / "result.npz"
    first, second = start_pair(start, folder, tmp_path)
    try:
        interrupt(second, folder, signal.SIGKILL)
    finally:
        first.kill()
        first.communicate()
    counts = [len(im.load_study(folder))]
    for number, delay in ((signal.SIGINT, 0), (signal.SIGKILL, 0.05)):
        interrupt(start(result, folder), folder, number, delay)
        partial = im.load_study(folder)
        assert (partial.fun == expected.fun[partial.index]).all()
        counts.append(len(partial))
    assert 0 < counts[0] < counts[1] < RUNS and counts == sorted(counts)
    finish(start(result, folder))
    assert_same_runs(im.load_study(result), expected)
