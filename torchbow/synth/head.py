"""From a network's outputs to an instrument's controls."""

import math
from collections.abc import Collection, Mapping
from typing import Any

import torch
from torch import Tensor

from torchbow._internal.precision import Layer, takes_half


class ControlHead(Layer):
    """Unbounded outputs ``(..., frames, size)`` to named controls, each within the range in which it plays.

    A range of positive numbers is covered on a log scale. An output of zero is the middle of a range.

    Args:
        instrument: Any instrument with ``ranges``; or ranges by name, each ``(low, high)`` or ``(low, high, count)``.
        controls: Which of them, and in which order. By default, all.

    Attributes:
        ranges: ``(low, high, count)`` by name. A control with a count above one keeps that many as its last axis.
        size: How many outputs it takes.

    Example:
        >>> import torch
        >>> from torchbow import synth
        >>> head = synth.ControlHead({"force": (1.0, 4.0), "tilt": (-6.0, 0.0)})
        >>> {name: round(x.item(), 3) for name, x in head(torch.zeros(head.size)).items()}
        {'force': 2.0, 'tilt': -3.0}
    """

    def __init__(self, instrument: Any, controls: Collection[str] | None = None) -> None:
        super().__init__()
        known = instrument if isinstance(instrument, Mapping) else getattr(instrument, "ranges", {})
        names, sizes = list(known if controls is None else controls), getattr(instrument, "sizes", {})
        if not names or set(names) - set(known):
            raise ValueError(
                f"the controls with a range are {', '.join(known) or 'none'}; not {', '.join(names) or 'none'}"
            )
        self.ranges: dict[str, tuple[float, float, int]] = {}
        for name in names:
            low, high, *count = known[name]
            if not -math.inf < low < high < math.inf:
                raise ValueError(f"the range of {name} must rise, not go from {low} to {high}")
            self.ranges[name] = float(low), float(high), int(count[0]) if count else sizes.get(name, 1)
        self.size = sum(count for *_, count in self.ranges.values())

    @takes_half
    def forward(self, outputs: Tensor) -> dict[str, Tensor]:
        """Map a network's outputs into the ranges.

        Args:
            outputs: Any numbers, ``(..., frames, size)``.

        Returns:
            The controls by name, each ``(..., frames)``, to be passed as keywords.
        """
        return self.from_shares(outputs.sigmoid())

    def from_shares(self, shares: Tensor) -> dict[str, Tensor]:
        """The same from shares of the ranges, where 0 is the lowest value and 1 the highest."""
        if shares.shape[-1:] != (self.size,):
            raise ValueError(f"need {self.size} outputs on the last axis, not {tuple(shares.shape)}")
        controls, parts = {}, shares.split([count for *_, count in self.ranges.values()], -1)
        for (name, (low, high, count)), part in zip(self.ranges.items(), parts):
            value = low * (part * math.log(high / low)).exp() if low > 0 else low + (high - low) * part
            controls[name] = value if count > 1 else value.squeeze(-1)
        return controls

    def to_shares(self, controls: Mapping[str, Tensor]) -> Tensor:
        """The inverse of :meth:`from_shares`, ``(..., frames, size)``."""
        parts = []
        for name, (low, high, count) in self.ranges.items():
            value = controls[name] if count > 1 else controls[name][..., None]
            parts.append((value / low).log() / math.log(high / low) if low > 0 else (value - low) / (high - low))
        return torch.cat(parts, -1)
