"""Long calculations in slices of bounded work, for a caller that has a deadline.

The heavy loops report their work to `spend`. That does nothing, unless they run inside a `Job`,
where it ends the slice once the budget is used. Work is counted, not timed, so a job always
takes the same number of slices.
"""

import threading
import weakref
from collections.abc import Callable
from typing import Any

_local = threading.local()

#: Work is counted in microseconds of a core that does this many operations in each.
_SPEED = 1e4


def spend(overhead: float, operations: float = 0.0) -> None:
    """Announce work: `overhead` microseconds in the interpreter, and so many `operations`."""
    if (meter := getattr(_local, "meter", None)) is not None:
        meter.add(overhead + operations / _SPEED)


class _Meter:
    def __init__(self, budget: float, pause: Callable[[], None]) -> None:
        self.budget, self.pause, self.used, self.slices = budget, pause, 0.0, 1

    def add(self, work: float) -> None:
        if self.used and self.used + work > self.budget:
            self.used, self.slices = 0.0, self.slices + 1
            self.pause()
        self.used += work


def at_once(task: Callable[[], Any], budget: float) -> tuple[Any, int]:
    """Run a task to its end; return its result, and the slices that a `Job` would take."""
    _local.meter = meter = _Meter(budget, lambda: None)
    try:
        return task(), meter.slices
    finally:
        _local.meter = None


class _AbandonedError(BaseException):
    pass


class _Worker:
    """A thread that runs only while its job waits for it, so it is a coroutine."""

    def __init__(self, task: Callable[[], Any], budget: float) -> None:
        self.go, self.back = threading.Semaphore(0), threading.Semaphore(0)
        self.done = self.abandoned = False
        self.result: Any = None
        self.error: Exception | None = None
        threading.Thread(target=self._run, args=(task, budget), daemon=True).start()

    def abandon(self) -> None:
        self.abandoned = True
        self.go.release()

    def _wait(self) -> None:
        self.go.acquire()
        if self.abandoned:
            raise _AbandonedError

    def _pause(self) -> None:
        self.back.release()
        self._wait()

    def _run(self, task: Callable[[], Any], budget: float) -> None:
        _local.meter = _Meter(budget, self._pause)
        try:
            self._wait()
            self.result = task()
        except _AbandonedError:
            pass
        except Exception as error:
            self.error = error
        finally:
            self.done = True
            self.back.release()


class Job:
    """A task that advances by one slice of about `budget` work at each `step`."""

    def __init__(self, task: Callable[[], Any], budget: float) -> None:
        self._worker = _Worker(task, budget)
        weakref.finalize(self, self._worker.abandon).atexit = False

    def step(self) -> Any:
        """Do one slice; return the task's result if that was the last, and otherwise None."""
        worker = self._worker
        if not worker.done:
            worker.go.release()
            worker.back.acquire()
        if worker.error is not None:
            raise worker.error
        return worker.result
