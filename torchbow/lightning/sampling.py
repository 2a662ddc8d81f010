"""Random excerpts that change with the epoch and the process, under any Trainer."""

from collections.abc import Iterator

from pytorch_lightning import Trainer
from torch.utils.data import DistributedSampler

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
