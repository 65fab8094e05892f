"""`fusion compile`."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor, as_completed

from fusion_envs import InputError
from fusion_envs.core import compiling, unsaved_warning
from fusion_train.commands import options
from fusion_train.terminal import progress_bar


def compile_kernels(workers: options.WorkersOption = None) -> None:
    """Compile all kernels now, so that no later run waits.

    Run it once after installing, when you build an image, or before you send jobs to a cluster. The
    kernels are kept beside the source, or in NUMBA_CACHE_DIR if that is set. They fit one kind of
    processor.

    \b
    Examples:
      fusion compile
      fusion compile --workers 4
    """
    from fusion_train import warm_up
    from fusion_train.experiments.workers import all_cores, leave_with_parent

    _require_cache(compiling.unsaved)
    parts = warm_up.parts()
    processes = min(workers or all_cores(), len(parts))
    context = multiprocessing.get_context("spawn")
    workers_end, parents_end = context.Pipe(duplex=False)
    pool = ProcessPoolExecutor(processes, context, leave_with_parent, initargs=(workers_end,))
    try:
        with progress_bar("Compiling", estimates=False) as report:
            report(0, len(parts))
            futures = [pool.submit(warm_up.run_quietly, part) for part in parts]
            for done, future in enumerate(as_completed(futures), start=1):
                _require_cache(future.result())
                report(done, len(parts))
        pool.shutdown()
    finally:
        parents_end.close()  # This ends the workers that are still busy.
    print("All kernels are compiled, and later runs reuse them.")


def _require_cache(why_unsaved: str | None) -> None:
    """Stop if kernels cannot be saved, because compiling them would then help no later run."""
    if why_unsaved:
        raise InputError(unsaved_warning(why_unsaved))
