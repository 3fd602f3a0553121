"""Run a study in this process, in a pool of them, or on any executor."""

from __future__ import annotations

import os
import pickle
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from numbers import Integral
from typing import Any

from simconf.errors import SimconfError
from simconf.storage.tree import for_workers


def _run_pickled(study: bytes, start: int, stop: int) -> Any:
    """Load inside the task: a worker that fails to load a task's arguments dies or hangs."""
    try:
        loaded = pickle.loads(study)
    except Exception as error:  # loading imports the user's modules
        raise SimconfError(
            f"A worker cannot load the band: {error} Put the functions that it uses in a module "
            "that the workers can import, or use workers=1."
        ) from error
    return loaded(start, stop)


def _task(study: Any, executor: Any) -> Callable[[int, int], Any]:
    if isinstance(executor, ThreadPoolExecutor):
        return study
    try:
        return partial(_run_pickled, for_workers(study))
    except SimconfError:
        if isinstance(executor, ProcessPoolExecutor):
            raise
        return study  # the executor may have no need to pickle it


@contextmanager
def run_tasks(study: Any, tasks: list[tuple[int, int]], workers: Any) -> Iterator[Iterator[Any]]:
    if (
        isinstance(workers, Integral)
        and not isinstance(workers, bool)
        and (int(workers) >= 1 or workers == -1)
    ):
        if workers == 1:
            yield (study(*task) for task in tasks)
            return
        count = min((os.cpu_count() or 1) if workers == -1 else int(workers), len(tasks))
        pickled = for_workers(study)
        with ProcessPoolExecutor(count) as pool:
            yield pool.map(_run_pickled, [pickled] * len(tasks), *zip(*tasks))
    elif hasattr(workers, "submit"):
        run = _task(study, workers)
        futures = [workers.submit(run, *task) for task in tasks]
        try:
            yield (future.result() for future in futures)
        finally:
            for future in futures:
                future.cancel()
    else:
        raise SimconfError(
            "workers must be a positive count, -1 for every core, or a concurrent.futures "
            f"executor, not {workers!r}."
        )
