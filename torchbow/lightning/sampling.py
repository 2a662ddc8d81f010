"""Random excerpts that change with the epoch and the process, under any Trainer."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from pytorch_lightning import Trainer
from torch.utils.data import DataLoader, Dataset, DistributedSampler

Key = tuple[int, int]
"""An epoch, and the number of an excerpt in it. With a seed, it decides the excerpt."""


class EpochSampler(DistributedSampler[Key]):
    """``count`` keys for this process in each epoch.

    Lightning tells a sampler the epoch, and leaves a ``DistributedSampler`` in place under DDP.
    """

    def __init__(self, count: int, trainer: Trainer | None) -> None:
        processes, rank = (trainer.world_size, trainer.global_rank) if trainer else (1, 0)
        super().__init__(range(count * processes), processes, rank, shuffle=False)  # type: ignore[arg-type]
        self.epoch = trainer.current_epoch if trainer else 0  # workers begin to read before the first set_epoch

    def __iter__(self) -> Iterator[Key]:
        epoch = self.epoch + 1  # epoch 0 is for what a model takes before its first step
        return ((epoch, number) for number in range(self.rank, self.total_size, self.num_replicas))


@dataclass
class Drawn(Dataset[Any]):
    """What ``draw`` makes of the random numbers of each key."""

    draw: Callable[[np.random.Generator], Any]
    seed: int

    def __getitem__(self, key: Key) -> Any:
        return self.draw(np.random.default_rng([self.seed, *key]))


def epoch_loader(data: Any, excerpts: Dataset[Any], **options: Any) -> DataLoader[Any]:
    """A data module's ``steps`` batches for each epoch."""
    keys = EpochSampler(data.steps * data.batch_size, data.trainer)
    return DataLoader(excerpts, data.batch_size, sampler=keys, **options)
