"""Settings shared by all the tests."""

import atexit
import gc
import importlib.metadata
import os
import signal
import sys
import tempfile

import pytest

# Compiling takes nearly all of the suite's time, so it is done cheaply. Tests that start a
# process of their own give it the usual compiler.
_QUICK = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
if importlib.metadata.version("jaxlib").startswith("0.10."):
    _QUICK += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", _QUICK)
os.environ.setdefault("MPLBACKEND", "Agg")
# A store of their own, which the workers share, and which goes when the tests end.
if "PYTEST_XDIST_WORKER" not in os.environ:
    _STORE = tempfile.TemporaryDirectory()
    os.environ["INFIMUM_CACHE"] = _STORE.name
    atexit.register(_STORE.cleanup)

import jax  # noqa: E402
from hypothesis import settings  # noqa: E402

from infimum.engine import programs  # noqa: E402

signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job inherits it ignored.
gc.set_threshold(200_000, 20, 100)  # Tracing makes millions of objects, and few cycles.

settings.register_profile("seeded", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def terminal(capsys, monkeypatch):
    """``capsys``, with an error stream that claims to be a terminal."""
    monkeypatch.setattr(type(sys.stderr), "isatty", lambda _: True, raising=False)
    return capsys


@pytest.fixture
def compilations(monkeypatch):
    """A list that grows by one whenever XLA compiles. The store is off, since loading would hide that."""
    monkeypatch.setenv("INFIMUM_CACHE", "off")
    seen = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture(autouse=True, scope="module")
def _forget_compilations():
    """Thousands of compiled kernels would exhaust a process's memory maps."""
    yield
    programs.forget()
