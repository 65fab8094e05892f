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


def all_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def on_this_machine(jobs: Sequence[Job], traces: Mapping[str, Trace], workers: int) -> Finished:
    """Each worker is a pool of its own, so that a crash takes no other job with it."""
    context = multiprocessing.get_context("spawn")
    stop = context.Pipe(duplex=False)

    def new_pool() -> ProcessPoolExecutor:
        return ProcessPoolExecutor(1, context, _start_worker, (dict(traces), stop[0]))

    waiting, idle = deque(jobs), [new_pool() for _ in range(min(workers, len(jobs)))]
    running: dict[Future[JobEnd], tuple[Job, ProcessPoolExecutor]] = {}
    try:
        while waiting or running:
            while waiting and idle:
                job, pool = waiting.popleft(), idle.pop()
                running[pool.submit(_do_local_job, job)] = job, pool
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                job, pool = running.pop(future)
                try:
                    outcome = future.result()
                except BrokenProcessPool:
                    outcome, pool = JobEnd.failed("Its worker process died."), new_pool()
                idle.append(pool)
                yield job, outcome
    finally:
        for pool in idle:
            pool.shutdown()
        stop[1].close()


def _start_worker(traces: dict[str, Trace], stop: Any) -> None:
    def leave_with_parent() -> None:
        multiprocessing.connection.wait([stop])  # The pipe closes however the parent ends.
        os._exit(1)

    _traces.update(traces)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=leave_with_parent, daemon=True).start()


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
        # As tasks, not scattered data, the traces outlive any worker.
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
