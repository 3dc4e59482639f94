"""A cube's planes, in processes of this machine. Small images make poor use of threads."""

from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import torch

from airi_lightning import plugins
from airi_lightning.cli.process import prepare_process
from airi_lightning.errors import AiriError
from airi_lightning.imaging.resources import choose_device, require_memory
from airi_lightning.imaging.settings import ImagingSettings

Task = TypeVar("Task")
Result = TypeVar("Result")

_PLANES_A_WORKER = 8  # Fewer do not repay its start.
_MEMORY_MARGIN = 2


def default_jobs(planes: int, settings: ImagingSettings) -> int:
    """One for each of torch's threads, as far as half of the memory allows. A GPU takes one."""
    if choose_device(settings.device).type != "cpu" or not isinstance(settings.size, tuple):
        return 1
    for jobs in range(min(torch.get_num_threads(), planes // _PLANES_A_WORKER), 1, -1):
        try:
            require_memory(settings.size, jobs=_MEMORY_MARGIN * jobs)
        except AiriError:
            continue
        return jobs
    return 1


def in_workers(run: Callable[[Task], Result], tasks: Sequence[Task], jobs: int) -> Iterator[Result]:
    """The results, in order. The workers share this process's threads."""
    from joblib import Parallel, delayed

    allowed, threads = plugins.allowed_by_user(), max(torch.get_num_threads() // jobs, 1)

    def in_a_worker(task: Task) -> Result:
        prepare_process()
        torch.set_num_threads(threads)
        with plugins.allowing(allowed):
            return run(task)

    return Parallel(jobs, return_as="generator", batch_size=1)(map(delayed(in_a_worker), tasks))
