"""Threads for the chunks of one large fit, and executors for many separate fits."""

import os
import sys
import time
from collections.abc import Callable, Collection, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any

import numpy as np
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn
from threadpoolctl import ThreadpoolController

from bayesel.errors import SpecificationError

_PATIENCE = 3.0  # Seconds.
_UNSET: Any = object()
_tracking = ContextVar("tracking", default=False)
_pool: ContextVar[ThreadPoolExecutor | None] = ContextVar("pool", default=_UNSET)


if hasattr(os, "register_at_fork"):
    # A forked process inherits the pool but none of its threads, and would wait for them for ever.
    os.register_at_fork(after_in_child=lambda: _pool.set(_UNSET))

MAIN_GUARD = "In a script, put the call under `if __name__ == '__main__':`"


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def threads(count: int | None = None) -> Iterator[None]:
    """Let ``map_threads`` use this many threads, or every core. The outermost such context decides.

    BLAS gets one thread: our products are too thin to gain from more, and its idle threads spin.
    """
    if _pool.get() is not _UNSET:
        yield
        return
    count = count or min(available_cores(), 8)
    with _blas().limit(limits=1), ThreadPoolExecutor(count) as pool:
        token = _pool.set(pool if count > 1 else None)
        try:
            yield
        finally:
            _pool.reset(token)


def map_threads[T, R](function: Callable[[T], R], items: Sequence[T]) -> list[R]:
    pool = _pool.get()
    if pool is None or pool is _UNSET:
        return [function(item) for item in items]

    def quietly(item: T) -> R:
        with np.errstate(**settings):  # NumPy's error settings do not pass to other threads.
            return function(item)

    settings = np.geterr()
    return list(pool.map(quietly, items))


def progress_bar(show: bool) -> Progress:
    columns = TextColumn("{task.description}"), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
    # A notebook can redraw a line as a terminal does, whereas Rich's own notebook mode needs ipywidgets.
    console = Console(stderr=True, force_jupyter=False, force_terminal=True if "ipykernel" in sys.modules else None)
    # It is redrawn by its caller, because a drawing thread would not survive a fork.
    return Progress(
        *columns, console=console, disable=not show, auto_refresh=False, redirect_stdout=False, redirect_stderr=False
    )


def tracked[T](items: Collection[T], description: str) -> Iterator[T]:
    """The items, with a progress bar from when they have taken a few seconds.

    The outermost loop of several items has the bar.
    """
    if _tracking.get() or len(items) < 2:
        yield from items
        return
    started = drawn = time.monotonic()
    progress, token = None, _tracking.set(True)
    try:
        for number, item in enumerate(items, 1):
            yield item
            if progress is None and time.monotonic() > started + _PATIENCE and number < len(items):
                (progress := progress_bar(True)).start()
                bar = progress.add_task(description, total=len(items))
            if progress is not None and (time.monotonic() > drawn + 0.2 or number == len(items)):
                progress.update(bar, completed=number, refresh=True)
                drawn = time.monotonic()
    finally:
        _tracking.reset(token)
        if progress is not None:
            progress.stop()


def _alone[T, R](function: Callable[[T], R], task: T) -> R:
    with threads(1):
        return function(task)


def map_tasks[T, R](
    function: Callable[[T], R], tasks: Sequence[T], executor: Executor | None, progressbar: bool, description: str
) -> list[R]:
    """Results in the order of the tasks, each of which must carry its own seed."""
    if executor is not None and (isinstance(executor, type) or not hasattr(executor, "submit")):
        raise SpecificationError(f"executor must be an instance of concurrent.futures.Executor, not {executor!r}.")
    futures: list[Future[R]] = []
    results: list[R] = []
    try:
        futures += (executor.submit(_alone, function, task) for task in tasks) if executor else ()
        with progress_bar(progressbar) as progress:
            bar = progress.add_task(description, total=len(tasks))
            for number, task in enumerate(tasks):
                results.append(futures[number].result() if executor else function(task))
                progress.update(bar, advance=1, refresh=number % (1 + len(tasks) // 50) == 0)
    except BrokenExecutor as error:
        raise type(error)(
            f"One of the executor's workers ended before its work was done. {MAIN_GUARD}. If it is there already, the "
            "worker was killed, most often for lack of memory: use fewer workers."
        ) from error
    finally:
        for future in futures[len(results) :]:
            future.cancel()
    return results
