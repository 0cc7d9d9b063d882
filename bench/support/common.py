"""Timing and printing for the benchmarks."""

import os
import platform
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import jax
import numpy as np

# Several benchmarks count the time to compile, and none should fill the user's store.
os.environ.setdefault("INFIMUM_CACHE", "off")

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def print_machine() -> None:
    """Say what the figures were measured on."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    name = next((line.split(":")[1].strip() for line in lines if "model name" in line), platform.processor())
    vectors = next((flag for flag in ("avx512f", "avx2") if any(flag in line for line in lines)), "")
    print(f"{name} {vectors}, {CORES} cores; {jax.devices()[0].platform}; JAX {jax.__version__}\n", flush=True)


def seconds(call: Callable[[], Any]) -> float:
    """The wall time of one call."""
    began = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - began


def race(contenders: dict[str, Callable[[], float]], rounds: int = 5) -> dict[str, float]:
    """The median nanoseconds per evaluation of calls that return their count, timed in turns."""
    counts = {name: call() for name, call in contenders.items()}
    times = [[seconds(call) for call in contenders.values()] for _ in range(rounds)]
    return {name: time / counts[name] * 1e9 for name, time in zip(contenders, np.median(times, axis=0), strict=True)}


def print_row(cells: Iterable[Any], header: bool = False) -> None:
    """One row of a Markdown table."""
    cells = [
        f"{cell:.3g}"
        if isinstance(cell, float) and cell < 1000
        else f"{cell:,.0f}"
        if isinstance(cell, float)
        else str(cell)
        for cell in cells
    ]
    print("\n" * header + "| " + " | ".join(cells) + " |" + ("\n" + "|---" * len(cells) + "|") * header, flush=True)
