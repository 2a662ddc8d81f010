"""Muon and Adam as one optimiser, and a schedule for any."""

import math
from collections.abc import Callable
from typing import Any

import torch
from pytorch_lightning import Trainer
from torch import Tensor

_MATRIX_DECAY = 0.02


class MuonAndAdam(torch.optim.Optimizer):
    """Muon for a network's matrices, which about halves the steps needed, and Adam for the rest.

    Lightning scales, clips and accumulates gradients only if there is a single optimiser.
    """

    def __init__(self, matrices: list[Tensor], others: list[Tensor], learning_rate: float) -> None:
        self._parts: list[torch.optim.Optimizer] = [torch.optim.Adam(others, learning_rate)]
        if matrices:
            options: dict[str, Any] = {"weight_decay": _MATRIX_DECAY, "adjust_lr_fn": "match_rms_adamw"}
            self._parts.append(torch.optim.Muon(matrices, learning_rate, **options))
        super().__init__([part.param_groups[0] for part in self._parts], {"lr": learning_rate})

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_parts": self._parts}

    def step(self, closure: Callable[[], float] | None = None) -> float | None:  # type: ignore[override]
        with torch.enable_grad():
            loss = closure() if closure else None
        for part, group in zip(self._parts, self.param_groups):
            part.param_groups, part.state = [group], self.state  # loading a checkpoint replaces both
            part.step()
        return loss


def joined_states(states: list[dict[str, Any]]) -> dict[str, Any]:
    """The state of a :class:`MuonAndAdam`, from those that its parts saved as optimisers of their own."""
    joined: dict[str, Any] = {"state": {}, "param_groups": []}
    first = 0
    for saved in states:
        joined["state"] |= {first + number: state for number, state in saved["state"].items()}
        joined["param_groups"] += [g | {"params": [first + k for k in g["params"]]} for g in saved["param_groups"]]
        first += sum(len(group["params"]) for group in saved["param_groups"])
    return joined


def cosine_schedule(optimiser: torch.optim.Optimizer, trainer: Trainer) -> Any:
    """For ``configure_optimizers``: each learning rate falls to zero at the Trainer's last step."""
    steps = trainer.estimated_stepping_batches
    steps = steps if steps > 0 else math.inf
    falling = torch.optim.lr_scheduler.LambdaLR(
        optimiser, lambda step: (1 + math.cos(math.pi * min(step / steps, 1))) / 2
    )
    return {"optimizer": optimiser, "lr_scheduler": {"scheduler": falling, "interval": "step"}}
