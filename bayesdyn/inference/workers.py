"""The one way in which starts, replicates, folds and Monte Carlo runs are spread over workers."""

from collections.abc import Callable, Iterator, Sequence
from itertools import count
from typing import Any

from joblib import Parallel, delayed
from joblib.externals.loky.process_executor import TerminatedWorkerError
from threadpoolctl import threadpool_limits

from bayesdyn.data.errors import check_count
from bayesdyn.inference.progress import progress, silenced

_MOST_DEATHS = 2


def _call(function: Callable[[Any], Any], position: int, task: Any) -> tuple[int, Any]:
    # One BLAS thread everywhere, so that a result does not depend on where it was computed.
    with threadpool_limits(1), silenced():
        return position, function(task)


def _completed(
    function: Callable[[Any], Any], tasks: Sequence[Any], workers: Any
) -> Iterator[tuple[int, Any]]:
    if hasattr(workers, "submit"):
        from dask import delayed as lazy
        from distributed import as_completed

        # One node of the graph holds the function and its data: sent once, and rebuilt if a worker dies.
        shared = lazy(function, traverse=False)
        futures = workers.compute(
            [lazy(_call)(shared, i, lazy(t, traverse=False)) for i, t in enumerate(tasks)]
        )
        try:
            yield from (future.result() for future in as_completed(futures, loop=workers.loop))
        finally:
            workers.cancel(futures)
    elif min(check_count("workers", workers, 1), len(tasks)) <= 1:
        yield from (_call(function, *item) for item in enumerate(tasks))
    else:
        yield from _in_processes(function, dict(enumerate(tasks)), min(workers, len(tasks)))


def _in_processes(
    function: Callable[[Any], Any], waiting: dict[int, Any], processes: int
) -> Iterator[tuple[int, Any]]:
    """If a process dies, the tasks that have not finished go to new ones."""
    for deaths in count():
        pool = Parallel(processes, return_as="generator_unordered", max_nbytes=None)
        try:
            for position, result in pool([delayed(_call)(function, *item) for item in waiting.items()]):
                del waiting[position]
                yield position, result
            return
        except TerminatedWorkerError:
            if deaths == _MOST_DEATHS:
                raise


def run_tasks(
    function: Callable[[Any], Any],
    tasks: Sequence[Any],
    workers: Any = 1,
    label: str = "Working",
    finished: Callable[[int, Any], None] | None = None,
) -> list[Any]:
    """Return ``function(task)`` for each task, in order.

    A task must carry its own seed, from ``SeedSequence.spawn``, for the result to be the same for any
    ``workers``. ``finished(position, result)`` is called here as each result arrives.
    """
    if len(tasks) == 1 and finished is None and not hasattr(workers, "submit"):
        with threadpool_limits(1):
            return [function(tasks[0])]  # free to show its own progress
    results: list[Any] = [None] * len(tasks)
    with progress(label, len(tasks)) as advance:
        for position, result in _completed(function, tasks, workers):
            results[position] = result
            if finished is not None:
                finished(position, result)
            advance()
    return results
