"""The long loop, and the threads that share work. A compiled call cannot be interrupted, so the work goes in chunks."""

import concurrent.futures
import contextlib
import contextvars
import itertools
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from infimum.base import checks
from infimum.base.arrays import T
from infimum.engine.target import in_thread

_CHUNK_SECONDS = 0.2
# Before any has been timed, a chunk is this many operations.
_FIRST_WORK = 2e8
# The time of a short chunk is mostly its call, so it says little of one more than this many times as long.
_GROWTH = 32
_REPORT_SECONDS = 0.1
# In a worker thread, the driver that started it.
_OUTER: contextvars.ContextVar["Driver | None"] = contextvars.ContextVar("outer", default=None)


def first_length(work: float) -> float:
    """A first chunk, in steps of ``work`` operations."""
    return _FIRST_WORK / work


class Driver:
    """Sizes the chunks, shows progress, and ends the work at ``time_limit``, at an exception or at Ctrl-C.

    If it ``defers_interrupt``, Ctrl-C ends ``map`` as the time limit does, and ``delivered`` raises it afterwards.
    """

    def __init__(self, time_limit: Any = None, defers_interrupt: bool = False) -> None:
        checks.require("time_limit", time_limit, lambda v: (v.ndim == 0) & (v > 0), "a positive number of seconds")
        self.deadline = time.monotonic() + (np.inf if time_limit is None else float(time_limit))
        self._halt, self._defers_interrupt = threading.Event(), defers_interrupt
        self.interrupt: KeyboardInterrupt | None = None
        self._bar: Any = None
        self._next_report = 0.0

    @property
    def is_over(self) -> bool:
        """Whether an exception has halted it, or time is up."""
        return self._halt.is_set() or time.monotonic() >= self.deadline

    @property
    def time_left(self) -> float | None:
        """As the ``time_limit`` of a call within this one."""
        return max(self.deadline - time.monotonic(), 1e-9) if self.deadline < np.inf else None

    def delivered(self, result: T, shortfall: str = "") -> T:
        """``result``, unless Ctrl-C was deferred and now carries it. If time ran out, ``shortfall`` is a warning."""
        if self.interrupt is not None:
            with keeping(lambda: result):
                raise self.interrupt
        if shortfall:
            checks.warn(f"time_limit passed {shortfall}.")
        return result

    def run(self, chunk: Callable[[int], int | None], length: float) -> float:
        """Call ``chunk(length)``, which returns how far it went, or None at the end. Return the last length."""
        while True:
            began = time.monotonic()
            made = chunk(int(np.clip(length, 1, 2**30)))
            if made is None or self.is_over:
                return length
            now = time.monotonic()
            length = max(made, 1) * min(min(_CHUNK_SECONDS, self.deadline - now) / max(now - began, 1e-6), _GROWTH)

    def map(
        self, function: Callable[[Any], T], items: Iterable[Any], threads: int, done: Callable[[], Any] | None = None
    ) -> list[T]:
        """``function`` of each item, or of the first ones if time runs out, on threads with the caller's settings.

        This thread shows ``done()`` as the progress, and waits for Ctrl-C.
        """
        queue, lock, results, outer = enumerate(items), threading.Lock(), {}, _OUTER.get()

        def work() -> None:
            _OUTER.set(self)
            while not self.is_over:
                with lock:
                    if (taken := next(queue, None)) is None:
                        return
                results[taken[0]] = function(taken[1])

        with concurrent.futures.ThreadPoolExecutor(threads) as pool:
            try:
                pending = {pool.submit(in_thread(work)) for _ in range(threads)}
                while pending:
                    ended, pending = concurrent.futures.wait(pending, _REPORT_SECONDS, "FIRST_EXCEPTION")
                    for future in ended:
                        future.result()
                    if outer and outer._halt.is_set():  # Python gives Ctrl-C to the main thread alone.
                        raise KeyboardInterrupt
                    self.show(done or results.__len__)
            except BaseException as error:
                self._halt.set()
                if not (self._defers_interrupt and isinstance(error, KeyboardInterrupt)):
                    raise
                self.interrupt = error
        return [results[number] for number in itertools.takewhile(results.__contains__, itertools.count())]

    @contextlib.contextmanager
    def showing(self, is_shown: bool, unit: str, total: int | None = None) -> Iterator[None]:
        """Keep a progress bar, but only for a terminal or a notebook: in a log it would be clutter."""
        if not (is_shown and ((sys.stderr and sys.stderr.isatty()) or "ipykernel" in sys.modules)):
            yield
            return
        with warnings.catch_warnings():  # Without ipywidgets a notebook gets the text bar, and a warning.
            warnings.simplefilter("ignore")
            from tqdm.auto import tqdm

        with tqdm(total=total, unit=unit, leave=False) as self._bar:
            yield

    def show(self, done: Callable[[], Any], note: Callable[[], str] = str) -> None:
        """Move the bar to ``done()``. Both functions are called only when it is time to draw."""
        if self._bar is not None and time.monotonic() > self._next_report:
            self._next_report = time.monotonic() + _REPORT_SECONDS / 2
            self._bar.set_postfix_str(note(), refresh=False)
            self._bar.update(int(done()) - self._bar.n)

    def expect(self, total: int) -> None:
        """Give the bar a new end."""
        if self._bar is not None:
            self._bar.total, self._bar.unit_scale = total, True


@contextlib.contextmanager
def keeping(result: Callable[[], Any]) -> Iterator[None]:
    """An exception or Ctrl-C goes on unchanged, but for its new attribute ``result``."""
    try:
        yield
    except BaseException as error:
        with contextlib.suppress(AttributeError):  # Some exceptions take no attributes.
            error.result = result()  # type: ignore[attr-defined]
        raise


@contextlib.contextmanager
def in_background(call: Callable[[], T]) -> Iterator[Callable[[], T]]:
    """Make a call on another thread. The context gives a function that waits for its result."""
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        yield pool.submit(in_thread(call)).result
