"""Fitting any synthesiser to a sound by gradient descent."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.distributions import transform_to
from torch.distributions.constraints import Constraint, real

from torchbow._checks import (
    Samples,
    as_audio,
)
from torchbow._tensors import Progress, reporting
from torchbow.fitting.losses import AudioLoss, Distance, loss_named

Loss = str | Callable[[Tensor, Tensor], Tensor]


class FitResult(NamedTuple):
    """The best controls that were seen, and the loss before each step and after the last."""

    controls: dict[str, Tensor]
    losses: Tensor


def _distance(loss: Loss, target: Tensor, sample_rate: int) -> Distance:
    measure = loss_named(loss, sample_rate).to(target.device) if isinstance(loss, str) else loss
    return measure.against(target) if isinstance(measure, AudioLoss) else lambda audio: measure(audio, target)


def fit(
    synthesiser: nn.Module,
    target: Samples,
    controls: Mapping[str, Tensor],
    *,
    sample_rate: int,
    loss: Loss = "both",
    steps: int = 100,
    learning_rate: float | Mapping[str, float] = 0.05,
    constraints: Mapping[str, Constraint] | None = None,
    progress: Progress | None = None,
) -> FitResult:
    """Move the controls until ``synthesiser(**controls)`` sounds like ``target``, by Adam on a cosine schedule.

    Args:
        synthesiser: Any module from named tensors to audio. Its parameters are fitted too, in place.
        target: The sound, ``(..., samples)``.
        controls: Where to start. They are not changed.
        sample_rate: Samples a second.
        loss: ``"both"``, ``"spectral"``, ``"mfcc"``, ``"timbre"``, or any function of audio and target.
        steps: Steps of Adam.
        learning_rate: About how far a value moves in one step. A mapping gives it by the name of a control,
            parameter or submodule, and whatever it leaves out stays fixed.
        constraints: A range for any control, from ``torch.distributions.constraints``. Such a control moves
            on the unconstrained scale: for ``positive``, a learning rate of 0.01 is 1%.
        progress: Told the fraction that is done.
    """
    constraints, parameters = constraints or {}, {n: p for n, p in synthesiser.named_parameters() if p.requires_grad}
    if steps < 0 or set(constraints) - set(controls):
        raise ValueError(
            f"need steps of 0 or more and constraints on controls only, not {steps} and {list(constraints)}"
        )
    target = as_audio(target)
    transforms = {name: transform_to(constraints.get(name, real)) for name in controls}
    raw = {name: transforms[name].inv(value.detach()).clone() for name, value in controls.items()}
    moving = _learning_rates([*raw.items(), *parameters.items()], learning_rate)
    values = [value.requires_grad_() for value, _ in moving]
    with torch.no_grad():
        distance = _distance(loss, target, sample_rate)

    means, squares = ([torch.zeros_like(value) for value in values] for _ in range(2))
    best, lowest, losses = [value.detach().clone() for value in values], target.new_full((), torch.inf), []
    for step in reporting(range(steps + 1), progress):
        with torch.set_grad_enabled(step < steps):
            total = distance(synthesiser(**{name: transforms[name](value) for name, value in raw.items()})).mean()
        losses.append(total.detach())
        gradients = torch.autograd.grad(total, values, materialize_grads=True) if step < steps else ()
        with torch.no_grad():
            best, lowest = [value.where(total < lowest, kept) for value, kept in zip(values, best)], lowest.fmin(total)
            pace = (1 + math.cos(math.pi * step / (steps + 1))) / 2
            for (value, rate), gradient, mean, square in zip(moving, gradients, means, squares):
                value -= rate * pace * _adam(gradient.nan_to_num(0, 0, 0), mean, square, step + 1)
    if not lowest.isfinite():
        raise ValueError("the loss is never finite: check the target, and that the start lies inside its constraints")
    with torch.no_grad():
        for value, kept in zip(values, best):
            value.copy_(kept)
        return FitResult({name: transforms[name](value.detach()) for name, value in raw.items()}, torch.stack(losses))


def _adam(gradient: Tensor, mean: Tensor, square: Tensor, count: int) -> Tensor:
    """Adam's direction, with short memories for short runs. ``torch.optim`` would take a second to load."""
    mean.lerp_(gradient, 0.25)
    square.lerp_(gradient.square(), 0.05)
    return mean / (1 - 0.75**count) / ((square / (1 - 0.95**count)).sqrt() + 1e-12)


def _learning_rates(named: list[tuple[str, Tensor]], rates: float | Mapping[str, float]) -> list[tuple[Tensor, float]]:
    if not isinstance(rates, Mapping):
        return [(value, rates) for _, value in named if value.is_floating_point()]
    found: dict[int, tuple[Tensor, float]] = {}
    for key in sorted(rates, key=len):  # the longer name has the last word
        matches = [k for k, (name, _) in enumerate(named) if name == key or name.startswith(key + ".")]
        if not matches:
            raise ValueError(f"{key!r} has a learning rate but is none of {', '.join(name for name, _ in named)}")
        found |= {k: (named[k][1], rates[key]) for k in matches}
    return list(found.values())
