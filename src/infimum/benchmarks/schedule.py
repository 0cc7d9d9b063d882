"""Runs small studies side by side, since each can keep only one core busy."""

import concurrent.futures
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

from infimum.base.driver import Company
from infimum.base.settings import in_thread

_POLL_SECONDS = 0.1


class Task(NamedTuple):
    """A call, and what stands for the program that it must compile."""

    call: Callable[[], Any]
    program: Hashable


def side_by_side(tasks: Sequence[Task], threads: int, report: Callable[[], Any]) -> None:
    """Make every call. The first of each program goes ahead, and the rest wait for it, so none is compiled twice."""
    if threads == 1:
        for task in tasks:
            task.call()
            report()
        return
    queues: dict[Hashable, list[Task]] = {}
    for task in tasks:
        queues.setdefault(task.program, []).append(task)
    company = Company()

    def work(task: Task) -> list[Task]:
        company.run(task.call)
        return queues.pop(task.program, [])[1:]

    with concurrent.futures.ThreadPoolExecutor(threads) as pool:
        try:
            pending = {pool.submit(in_thread(work), queue[0]) for queue in list(queues.values())}
            while pending:
                done, pending = concurrent.futures.wait(pending, _POLL_SECONDS, concurrent.futures.FIRST_COMPLETED)
                for future in done:
                    pending |= {pool.submit(in_thread(work), task) for task in future.result()}
                    report()
        except BaseException:
            company.halted.set()
            raise
