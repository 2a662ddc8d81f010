"""Fitting any synthesiser to a sound by gradient descent."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.distributions import transform_to
from torch.distributions.constraints import Constraint, real

from torchbow._internal.checks import Samples, as_audio, warn
from torchbow._internal.tensors import Progress, with_progress
from torchbow.fitting.adam import Adam
from torchbow.fitting.losses.registry import get_loss
from torchbow.fitting.losses.spectral import AudioLoss, Distance

Loss = str | Callable[..., Tensor]

_INSIDE = 4.6  # on the unconstrained scale: 1% of an interval from its end, or 0.01 from a single bound


class FitResult(NamedTuple):
    """The best controls that were seen, and the loss before each step and after the last."""

    controls: dict[str, Tensor]
    losses: Tensor


def fit(
    synthesiser: Callable[..., Tensor],
    target: Samples,
    controls: Mapping[str, Tensor | float],
    *,
    sample_rate: int,
    loss: Loss = "both",
    steps: int = 100,
    learning_rate: float | Mapping[str, float] = 0.05,
    constraints: Mapping[str, Constraint] | None = None,
    progress: Progress | None = None,
    lengths: Tensor | None = None,
) -> FitResult:
    """Move the controls until ``synthesiser(**controls)`` sounds like ``target``, by Adam on a cosine schedule.

    Batch items that share nothing each keep their own best step. A warning names any control that gets a NaN
    gradient, or none at all.

    Args:
        synthesiser: Any function or module from named tensors to audio. A module's parameters are fitted in place.
        target: The sound, ``(..., samples)``.
        controls: Where to start, as tensors or numbers. They are not changed.
        sample_rate: Sample rate in Hz.
        loss: ``"both"``, ``"spectral"``, ``"mfcc"``, ``"timbre"``, ``"transport"`` for a start that is far off in pitch
            or time, or any function of audio and target (and of ``lengths``, if those are given).
        steps: Steps of Adam.
        learning_rate: About how far a value moves in one step. A mapping gives it by the name of a control, parameter
            or submodule, and whatever it leaves out stays fixed.
        constraints: A range for any control, from ``torch.distributions.constraints``. Such a control moves on the
            unconstrained scale: for ``positive``, a learning rate of 0.01 is 1%. A start on a bound is moved just
            inside.
        progress: Told the fraction that is done.
        lengths: Samples of each item of a padded batch.

    Returns:
        The best controls that were seen, by name, and the loss at each step.

    Example:
        >>> import torch
        >>> from torchbow import fitting
        >>> noise = torch.randn(4000)
        >>> found = fitting.fit(lambda gain: gain * noise, 0.5 * noise, {"gain": 1.0}, sample_rate=16000, steps=50)
        >>> round(found.controls["gain"].item(), 1)
        0.5
    """
    constraints = constraints or {}
    if steps < 0 or set(constraints) - set(controls):
        raise ValueError(
            f"need steps of 0 or more and constraints on controls only, not {steps} and {list(constraints)}"
        )
    target = as_audio(target)
    transforms = {name: transform_to(constraints.get(name, real)) for name in controls}
    raw = {name: _unconstrained(name, value, constraints.get(name), target) for name, value in controls.items()}
    parameters = synthesiser.named_parameters() if isinstance(synthesiser, nn.Module) else ()
    named = [*raw.items(), *((name, value) for name, value in parameters if value.requires_grad)]
    moving = _learning_rates(named, learning_rate)
    adam = Adam([(value, rate) for _, value, rate in moving], steps)
    with torch.no_grad():
        distance = distance_to(target, loss, sample_rate, lengths)

    def constrained() -> dict[str, Tensor]:
        return {name: transforms[name](value) for name, value in raw.items()}

    def distances() -> Tensor:
        return distance(synthesiser(**constrained()))

    course = minimise(distances, adam, progress)
    _report([name for name, _, _ in moving], course)
    with torch.no_grad():
        return FitResult({name: value.detach() for name, value in constrained().items()}, course.losses)


def distance_to(target: Tensor, loss: Loss, sample_rate: int, lengths: Tensor | None = None) -> Distance:
    """The function from audio to its loss, for each item if the loss can tell them apart."""
    measure = get_loss(loss, sample_rate).to(target.device) if isinstance(loss, str) else loss
    if isinstance(measure, AudioLoss):
        return measure.against(target, lengths)
    return lambda audio: measure(audio, target) if lengths is None else measure(audio, target, lengths)


def _unconstrained(name: str, start: Tensor | float, constraint: Constraint | None, target: Tensor) -> Tensor:
    value = start.detach() if isinstance(start, Tensor) else torch.as_tensor(start, dtype=target.dtype).to(target)
    if constraint is None:
        return value.clone()
    value = value if value.is_floating_point() else value.to(target.dtype)
    raw = transform_to(constraint).inv(value)
    bounds = (getattr(constraint, side, None) for side in ("lower_bound", "upper_bound"))
    on_bound = sum((value == bound for bound in bounds if bound is not None), torch.zeros_like(value)) > 0
    if not (constraint.check(value).all() if constraint.event_dim else (constraint.check(value) | on_bound).all()):
        raise ValueError(f"{name} starts outside {constraint}: start it inside its constraints")
    return raw.clone() if constraint.event_dim else raw.where(~on_bound, raw.clamp(-_INSIDE, _INSIDE))


def _learning_rates(
    named: list[tuple[str, Tensor]], rates: float | Mapping[str, float]
) -> list[tuple[str, Tensor, float]]:
    if isinstance(rates, Mapping):
        found: dict[int, float] = {}
        for key in sorted(rates, key=len):  # the longer name has the last word
            matches = [k for k, (name, _) in enumerate(named) if name == key or name.startswith(key + ".")]
            if not matches:
                raise ValueError(f"{key!r} has a learning rate but is none of {', '.join(name for name, _ in named)}")
            found |= dict.fromkeys(matches, rates[key])
    else:
        found = dict.fromkeys(range(len(named)), rates)
    chosen = [(*named[k], rate) for k, rate in found.items()]
    if whole := [name for name, value, _ in chosen if not value.is_floating_point()]:
        warn(f"{', '.join(whole)} cannot move, since it holds whole numbers: make it floating point to fit it")
    return [(name, value, rate) for name, value, rate in chosen if value.is_floating_point()]


class History(NamedTuple):
    """The loss at each step, and for each value whether a gradient was ever not finite, or ever not zero."""

    losses: Tensor
    broken: list[bool]
    pulled: list[bool]


class _Best:
    """The values at the lowest loss so far, which may be one loss for each batch item."""

    def __init__(self, values: Sequence[Tensor], like: Tensor) -> None:
        self.values = [value.detach().clone() for value in values]
        self.loss = torch.full_like(like, torch.inf)

    def update(self, values: Sequence[Tensor], loss: Tensor) -> None:
        better, self.loss = loss < self.loss, self.loss.fmin(loss)
        for value, kept in zip(values, self.values):
            taken = better.reshape(better.shape + (1,) * (value.ndim - better.ndim)).to(value.device)
            kept.copy_(value.detach().where(taken, kept))

    @torch.no_grad()
    def restore(self, values: Sequence[Tensor]) -> None:
        for value, kept in zip(values, self.values):
            value.copy_(kept)


def minimise(distances: Callable[[], Tensor], adam: Adam, progress: Progress | None = None) -> History:
    """Run the optimiser on the mean of ``distances()``, and leave its values at the best that was seen."""
    values, losses, sizes = adam.values, [], []
    for step in with_progress(range(adam.steps + 1), progress):
        with torch.set_grad_enabled(step < adam.steps):
            each = distances()
            total = each.mean()
        losses.append(total.detach())
        if not step:
            by_item = each.numel() > 1 and all(value.shape[: each.ndim] == each.shape for value in values)
            best, best_items = _Best(values, total), _Best(values, each) if by_item else None
        best.update(values, total.detach())
        if best_items:
            best_items.update(values, each.detach())
        if step < adam.steps and values and total.requires_grad:
            gradients = torch.autograd.grad(total, values, materialize_grads=True)
            sizes.append(torch.stack([gradient.abs().sum().to(total) for gradient in gradients]))
            adam.step(gradients)
    if not best.loss.isfinite():
        raise ValueError("the loss is never finite: check the target, and that the start lies inside its constraints")
    if best_items:  # the shapes alone do not prove that the items share nothing
        best_items.restore(values)
        with torch.no_grad():
            best = best_items if distances().mean() <= best.loss else best
    best.restore(values)
    seen = torch.stack(sizes) if sizes else torch.zeros(1, len(values))
    return History(torch.stack(losses), (~seen.isfinite()).any(0).tolist(), (seen != 0).any(0).tolist())


def _report(names: list[str], course: History) -> None:
    if broken := [name for name, is_broken in zip(names, course.broken) if is_broken]:
        warn(
            f"the gradient of {', '.join(broken)} was NaN or infinite, and was left out where it was: "
            "look for a root, logarithm or division at zero with torch.autograd.detect_anomaly()"
        )
    stuck = [name for name, pulled in zip(names, course.pulled) if not pulled]
    if stuck and len(course.losses) > 1 and course.losses[0] != 0:
        warn(
            f"{', '.join(stuck)} cannot move, since no gradient reaches it: check that the synthesiser uses it "
            "without rounding, clamping or detaching it, or leave it out of learning_rate"
        )
