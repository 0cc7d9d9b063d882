"""Settings shared by all the tests."""

import gc
import importlib.metadata
import os
import signal

import pytest

# Compiling takes nearly all of the suite's time, so it is done cheaply. Tests that start a
# process of their own give it the usual compiler.
_QUICK = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
if importlib.metadata.version("jaxlib").startswith("0.10."):
    _QUICK += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", _QUICK)
os.environ.setdefault("MPLBACKEND", "Agg")

import jax  # noqa: E402
from hypothesis import settings  # noqa: E402

signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job inherits it ignored.
gc.set_threshold(200_000, 20, 100)  # Tracing makes millions of objects, and few cycles.

settings.register_profile("seeded", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def compilations():
    """A list that grows by one whenever XLA compiles."""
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
    jax.clear_caches()
