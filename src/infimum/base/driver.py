"""Drives a compiled loop from Python. A compiled call cannot be interrupted, so the work goes in short stretches."""

import concurrent.futures
import contextlib
import contextvars
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, ClassVar

import numpy as np

from infimum.base import checks
from infimum.base.settings import in_thread

_STRETCH_SECONDS = 0.2
# Before any has been timed, a stretch is this many operations.
_FIRST_WORK = 2e8
# The time of a short stretch is mostly its call, so it says little of one more than this many times as long.
_GROWTH = 32


def first_length(work: float) -> float:
    """A first stretch, in steps of ``work`` operations."""
    return _FIRST_WORK / work


class Company:
    """Calls that run side by side. They take turns but while their drivers' threads work, and halt together.

    jaxlib 0.10.2 can crash if two threads dispatch one function with different problems, as setting up a call does.
    """

    current: ClassVar[contextvars.ContextVar["Company | None"]] = contextvars.ContextVar("company", default=None)

    def __init__(self) -> None:
        self.halted, self._turn = threading.Event(), threading.Lock()

    def run(self, call: Callable[[], Any]) -> None:
        """Make the call, unless the company has halted."""
        token = self.current.set(self)
        try:
            with self._turn:
                if not self.halted.is_set():
                    call()
        finally:
            self.current.reset(token)

    @contextlib.contextmanager
    def waiting(self) -> Iterator[None]:
        """Let the others have their turns."""
        self._turn.release()
        try:
            yield
        finally:
            self._turn.acquire()


class Driver:
    """Sizes the stretches, and ends them at ``time_limit``, at an exception or Ctrl-C, or when it is halted."""

    def __init__(self, time_limit: Any = None) -> None:
        checks.require("time_limit", time_limit, lambda v: (v.ndim == 0) & (v > 0), "a positive number of seconds")
        self.deadline = time.monotonic() + (np.inf if time_limit is None else float(time_limit))
        self._halt = threading.Event()

    def halt(self) -> None:
        """Let no further stretch begin."""
        self._halt.set()

    @property
    def is_over(self) -> bool:
        """Whether it has been halted, or time is up."""
        return self._halt.is_set() or time.monotonic() >= self.deadline

    def run(self, stretch: Callable[[int], int | None], length: float) -> float:
        """Call ``stretch(length)``, which returns how far it went, or None at the end. Return the last length."""
        while True:
            began = time.monotonic()
            made = stretch(int(np.clip(length, 1, 2**30)))
            if made is None or self.is_over:
                return length
            now = time.monotonic()
            length = max(made, 1) * min(min(_STRETCH_SECONDS, self.deadline - now) / max(now - began, 1e-6), _GROWTH)

    def on_threads(self, work: Callable[[int], None], threads: int, report: Callable[[], None]) -> None:
        """Run ``work(0)``, ``work(1)``, ... side by side, while this thread reports and waits for Ctrl-C."""
        company = Company.current.get()
        with company.waiting() if company else contextlib.nullcontext(), ThreadPoolExecutor(threads) as pool:
            try:
                pending = {pool.submit(in_thread(work), thread) for thread in range(threads)}
                while pending:
                    done, pending = concurrent.futures.wait(pending, _STRETCH_SECONDS / 2)
                    for future in done:
                        future.result()
                    if company and company.halted.is_set():  # Python gives Ctrl-C to the main thread alone.
                        raise KeyboardInterrupt
                    report()
            except BaseException:
                self.halt()
                raise


def progress_bar(total: int | None, is_shown: bool, unit: str) -> Any:
    """A context that gives a bar for a terminal or a notebook, or None."""
    if not is_shown:
        return contextlib.nullcontext()
    with warnings.catch_warnings():  # Without ipywidgets a notebook gets the text bar, and a warning.
        warnings.simplefilter("ignore")
        from tqdm.auto import tqdm

    return tqdm(total=total, unit=unit, leave=False)
