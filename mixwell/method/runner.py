"""How long work is split up, without knowing where it runs."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Protocol, TypeVar

from threadpoolctl import threadpool_limits

T = TypeVar("T")
R = TypeVar("R")


class Runner(Protocol):
    """Runs chunks of work, in this process or on workers.

    After a crash a job's code runs again from the top, and chunks that had finished return their saved
    results. So the code around `map` must be deterministic, and light: it shares a process with assignment.
    """

    def map(self, chunk: Callable[[T], R], items: Sequence[T], *, until: float) -> list[R]:
        """Apply `chunk` to each item and return the results in order.

        A chunk is picklable, seeded, takes seconds at most and may run twice. `until` is the progress,
        from 0 to 1, that the whole work has made once these items are done.
        """
        ...


@dataclass
class Inline:
    """Runs chunks one after another, here."""

    report: Callable[[float], object] = lambda progress: None
    progress: float = field(default=0.0, init=False)

    def map(self, chunk: Callable[[T], R], items: Sequence[T], *, until: float) -> list[R]:
        start, results = self.progress, []
        for done, item in enumerate(items, 1):
            results.append(chunk(item))
            self.progress = max(start, start + (until - start) * done / len(items))
            self.report(self.progress)
        return results


@dataclass(frozen=True)
class ProgressRange:
    """A runner for one part of a larger work: its progress from 0 to 1 is the whole's `start` to `end`."""

    runner: Runner
    start: float
    end: float

    def map(self, chunk: Callable[[T], R], items: Sequence[T], *, until: float) -> list[R]:
        return self.runner.map(chunk, items, until=self.start + (self.end - self.start) * until)


@dataclass(frozen=True)
class OnThreads:
    """Runs chunks a few at a time, for a `runner` of this process. NumPy's arithmetic overlaps."""

    runner: Runner

    def map(self, chunk: Callable[[T], R], items: Sequence[T], *, until: float) -> list[R]:
        if len(items) < 2:
            return self.runner.map(chunk, items, until=until)
        with threadpool_limits(1, "blas"):  # or each thread's own would spin against the others
            threads = ThreadPoolExecutor(min(4, os.cpu_count() or 1))
            try:
                started = [threads.submit(chunk, item) for item in items]
                return self.runner.map(lambda future: future.result(), started, until=until)
            finally:
                threads.shutdown(cancel_futures=True)
