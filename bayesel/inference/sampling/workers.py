"""Run chains side by side. They write to shared memory, so an interrupt loses nothing that was drawn."""

import multiprocessing
import pickle
import signal
import sys
import time
import traceback
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from ctypes import Array, c_char, c_double, c_longlong
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from multiprocessing.connection import wait
from multiprocessing.context import BaseContext
from multiprocessing.queues import SimpleQueue
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bayesel.errors import ConvergenceWarning, check_count, warn
from bayesel.inference.sampling.nuts import STATISTICS, Start, Tuning, run_chain
from bayesel.parallel import MAIN_GUARD, map_tasks, progress_bar, threads

_REDRAW_SECONDS = 0.2


@dataclass(frozen=True)
class Draws:
    thetas: NDArray  # (chain, draw, parameter)
    statistics: dict[str, NDArray]


@dataclass(frozen=True)
class Workers:
    """Where chains run, and whether they show their progress."""

    cores: int
    start_method: str | BaseContext | None = None
    progressbar: bool = True
    executor: Executor | None = None

    def __post_init__(self) -> None:
        check_count("cores", self.cores)


@dataclass(frozen=True)
class _Job:
    start: "Start | Array[c_char]"  # Or its pickle, in shared memory.
    tuning: Tuning
    streams: Sequence[np.random.Generator]
    records: "Array[c_double]"
    steps: "Array[c_longlong]"

    @property
    def table(self) -> NDArray:
        return np.frombuffer(self.records).reshape(len(self.streams), self.tuning.draws, -1)

    def run(self, chains: Sequence[int], after_step: Callable[[], None]) -> None:
        table = self.table
        start = self.start if isinstance(self.start, Start) else pickle.loads(self.start)
        with threads(1):
            for chain in chains:
                steps = run_chain(start, chain, self.tuning, self.streams[chain])
                for number, record in enumerate(steps):
                    if number >= self.tuning.tune:
                        table[chain, number - self.tuning.tune] = record()
                    self.steps[chain] = number + 1
                    after_step()


def sample(start: Start, tuning: Tuning, streams: Sequence[np.random.Generator], workers: Workers) -> Draws:
    """One chain for each stream. The draws depend on the streams alone, not on where they run."""
    width = len(start.density.theta(start.centre))
    if workers.executor is None:
        table = _in_processes(start, tuning, streams, workers, width)
    else:
        run = partial(_whole_chain, start, tuning)
        table = np.array(
            map_tasks(run, list(enumerate(streams)), workers.executor, workers.progressbar, "Sampling chains")
        )
    return Draws(table[..., :width], {name: table[..., width + k] for k, name in enumerate(STATISTICS)})


def _whole_chain(start: Start, tuning: Tuning, task: tuple[int, np.random.Generator]) -> NDArray:
    return np.array([record() for record in islice(run_chain(start, task[0], tuning, task[1]), tuning.tune, None)])


def _in_processes(
    start: Start, tuning: Tuning, streams: Sequence[np.random.Generator], workers: Workers, width: int
) -> NDArray:
    context, cores = _context(workers.start_method), min(workers.cores, len(streams))
    records = context.RawArray("d", len(streams) * tuning.draws * (width + len(STATISTICS)))
    job = _Job(start, tuning, streams, records, context.RawArray("q", len(streams)))
    with progress_bar(workers.progressbar) as progress:
        bar = progress.add_task(f"Sampling {len(streams)} chains", total=len(streams) * (tuning.tune + tuning.draws))
        drawn_at = 0.0

        def show() -> None:
            nonlocal drawn_at
            if time.monotonic() > drawn_at + _REDRAW_SECONDS:
                progress.update(bar, completed=sum(job.steps), refresh=True)
                drawn_at = time.monotonic()

        try:
            if cores == 1 or multiprocessing.current_process().daemon:
                job.run(range(len(streams)), show)
            else:
                _run_workers(job, cores, context, show)
        except (KeyboardInterrupt, SystemError) as error:
            if not _is_interrupt(error) or max(job.steps) < tuning.tune + 4:
                raise
        progress.update(bar, completed=sum(job.steps), refresh=True)
    return _finished(job)


def _is_interrupt(error: BaseException | None) -> bool:
    """Ctrl-C within a kernel arrives as the cause of a SystemError."""
    return error is not None and (isinstance(error, KeyboardInterrupt) or _is_interrupt(error.__cause__))


def _context(start_method: str | BaseContext | None) -> BaseContext:
    if start_method is not None and not isinstance(start_method, str):
        return start_method
    # A forked worker starts at once; a spawned one must import PyMC first. The user's own choice comes first.
    chosen = start_method or multiprocessing.get_start_method(allow_none=True)
    return multiprocessing.get_context(chosen or ("fork" if sys.platform == "linux" else "spawn"))


def _work(job: _Job, chains: Sequence[int], errors: SimpleQueue) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent hears Ctrl-C too, and ends its workers.
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    parent, checked_at = multiprocessing.parent_process(), 0.0

    def leave_if_orphaned() -> None:
        nonlocal checked_at
        if time.monotonic() > checked_at + 1:
            checked_at = time.monotonic()
            if parent and not parent.is_alive():
                sys.exit()

    try:
        job.run(chains, leave_if_orphaned)
    except Exception as error:
        error.add_note(f"In a sampling process:\n{traceback.format_exc()}")
        errors.put(error)


def _run_workers(job: _Job, count: int, context: Any, show: Callable[[], None]) -> None:
    errors, workers = context.SimpleQueue(), []
    if context.get_start_method() != "fork":
        # Sent through the pipe, it would block us for ever if the worker died while importing the user's script.
        packed = pickle.dumps(job.start)
        job = replace(job, start=context.RawArray("c", len(packed)))
        job.start.raw = packed  # type: ignore[union-attr]
    try:
        for first in range(count):
            workers.append(
                context.Process(target=_work, args=(job, range(first, len(job.streams), count), errors), daemon=True)
            )
            with warnings.catch_warnings():
                # Our own threads have ended by now, and the workers take none of the locks that others may hold.
                warnings.filterwarnings("ignore", ".*multi-threaded.*fork", DeprecationWarning)
                workers[-1].start()
        while True:
            running = [worker for worker in workers if worker.is_alive()]
            if not errors.empty():
                raise errors.get()
            if codes := [worker.exitcode for worker in workers if worker.exitcode]:
                raise RuntimeError(_explain_exit(codes[0]))
            if not running:
                return
            wait([worker.sentinel for worker in running], _REDRAW_SECONDS)
            show()
    finally:
        for worker in workers:
            if worker.pid is not None:
                worker.terminate()
                worker.join()
        errors.close()


def _explain_exit(code: int) -> str:
    if code < 0:
        return (
            f"A sampling process was killed by signal {-code} ({signal.strsignal(-code)}). The usual cause is a lack "
            "of memory: pass fewer cores= or draws=."
        )
    return f"A sampling process ended with code {code}. {MAIN_GUARD}, or pass cores=1."


def _finished(job: _Job) -> NDArray:
    """The most draws that some of the chains have in equal number."""
    lengths = np.maximum(np.array(job.steps) - job.tuning.tune, 0)
    length = max(lengths, key=lambda length: length * (lengths >= length).sum())
    table = job.table[lengths >= length, :length]
    if table.shape != job.table.shape:
        warn(
            f"Sampling was interrupted. Keeping {length} draws from each of {len(table)} chain(s).", ConvergenceWarning
        )
    return table
