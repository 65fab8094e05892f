"""Running jobs on local processes or on a Dask cluster. Both yield outcomes as they come."""

import multiprocessing
import multiprocessing.connection
import os
import signal
import threading
from collections import deque
from collections.abc import Generator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from typing import Any

from fusion_envs import InputError, Trace
from fusion_train.experiments.jobs import Job
from fusion_train.experiments.work import JobEnd, do_job

Finished = Generator[tuple[Job, JobEnd], None, None]

_traces: dict[str, Trace] = {}
"""In a local worker, the experiment's traces by their digests."""


def all_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def on_this_machine(jobs: Sequence[Job], traces: Mapping[str, Trace], workers: int) -> Finished:
    """Each worker is a pool of its own, so that a crash takes no other job with it."""
    context = multiprocessing.get_context("spawn")
    workers_end, parents_end = context.Pipe(duplex=False)

    def new_pool() -> ProcessPoolExecutor:
        return ProcessPoolExecutor(
            max_workers=1,
            mp_context=context,
            initializer=_start_worker,
            initargs=(dict(traces), workers_end),
        )

    waiting = deque(jobs)
    idle = [new_pool() for _ in range(min(workers, len(jobs)))]
    running: dict[Future[JobEnd], tuple[Job, ProcessPoolExecutor]] = {}
    try:
        while waiting or running:
            while waiting and idle:
                job = waiting.popleft()
                pool = idle.pop()
                running[pool.submit(_do_local_job, job)] = job, pool
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                job, pool = running.pop(future)
                try:
                    outcome = future.result()
                except BrokenProcessPool:
                    outcome = JobEnd.failed("Its worker process died.")
                    pool = new_pool()
                idle.append(pool)
                yield job, outcome
    finally:
        for pool in idle:
            pool.shutdown()
        parents_end.close()  # This ends the workers that are still busy.


def _start_worker(traces: dict[str, Trace], pipe: Any) -> None:
    _traces.update(traces)
    leave_with_parent(pipe)


def leave_with_parent(pipe: Any) -> None:
    """End this worker when the parent's end of the pipe closes, as it does if that is killed."""

    def wait_and_leave() -> None:
        multiprocessing.connection.wait([pipe])
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=wait_and_leave, daemon=True).start()


def _do_local_job(job: Job) -> JobEnd:
    return do_job(job, _traces[job.trace_digest])


def on_cluster(jobs: Sequence[Job], traces: Mapping[str, Trace], address: str) -> Finished:
    try:
        from distributed import Client, as_completed
    except ImportError:
        raise InputError(
            '--cluster needs Dask: install fusion-envs with the extra "cluster".'
        ) from None
    try:
        client = Client(address, timeout=20)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach a Dask scheduler at {address}: {error}") from None
    with client:
        # Dask computes a result again if its worker dies, whereas scattered data would be lost.
        held = {key: client.submit(_same, trace, pure=False) for key, trace in traces.items()}
        futures = {
            client.submit(do_job, job, held[job.trace_digest], pure=False): job for job in jobs
        }
        for future in as_completed(futures):
            try:
                outcome = future.result()
            except Exception as error:
                outcome = JobEnd.failed(f"{type(error).__name__}: {error}")
            yield futures.pop(future), outcome


def _same(trace: Trace) -> Trace:
    return trace
