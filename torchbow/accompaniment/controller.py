"""The beat controller (Bun, Horiuchi and Kuroiwa, eq. 4 and 16 to 18).

The paper's indices disagree by one. Here, with ``b`` the beat's length without local expression and ``g`` the
accompanist's own global length, beat ``n`` gets::

    c[n] = (1 - I) α d[n] + β c[n - 1] + R1 (Δg[n] - β Δg[n - 1])
    b[n] = b[n - 1] + c[n]
    t[n + 1] = t[n] + b[n] + R2 E2[n]

The bracket is eq. 10 and 11, read so that full expression and a matching soloist give ``b = g`` exactly.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchbow._internal.checks import check_frames_last
from torchbow._internal.precision import Layer, full_precision
from torchbow.ops.kalman.linear_recursion import recur


class Degrees(NamedTuple):
    """How the accompanist plays: each from 0 to 1, for the whole piece or for each beat ``(..., beats)``.

    Attributes:
        independence: 0 follows the soloist, and 1 ignores them (``I``).
        tempo: How much of the global tempo changes to play (``R1``).
        length: How much of the local beat lengths (``R2``).
        within: How much of the timing within the beat (``A``).
    """

    independence: Tensor | float = 0.0
    tempo: Tensor | float = 1.0
    length: Tensor | float = 1.0
    within: Tensor | float = 1.0

    def each_beat(self, like: Tensor) -> list[Tensor]:
        """The four as tensors of the length of ``like``. A short one keeps its last value."""
        beats = torch.arange(like.shape[-1], device=like.device)
        values = (torch.atleast_1d(x.to(like)) if isinstance(x, Tensor) else like.new_full((1,), x) for x in self)
        return [x[..., beats.clamp(max=x.shape[-1] - 1)] for x in values]


class BeatController(Layer):
    """The accompanist's beat times against a soloist's. The default coefficients were regressed on a piano duo.

    It is eq. 4 of Bun, Horiuchi and Kuroiwa.

    Args:
        alpha: The share of the last asynchrony that the next beat makes up.
        beta: The weight of the last beat's correction in the next one's.

    Example:
        >>> import torch
        >>> from torchbow import accompaniment
        >>> slow_soloist, planned = 0.6 * torch.arange(12.0), torch.full((12,), 0.5)
        >>> round(accompaniment.BeatController()(slow_soloist, planned, 0 * planned).diff()[-1].item(), 1)
        0.6
    """

    def __init__(self, *, alpha: float = 0.65, beta: float = -0.12) -> None:
        super().__init__()
        self.alpha = nn.Parameter(torch.tensor(alpha))
        self.beta = nn.Parameter(torch.tensor(beta))

    @full_precision
    def forward(
        self, solo_times: Tensor, global_lengths: Tensor, local_lengths: Tensor, degrees: Degrees | None = None
    ) -> Tensor:
        """Keep time with a soloist, with gradients. The two begin together.

        Args:
            solo_times: When the soloist reached each beat, NaN where they did not play on it; not on the first.
            global_lengths: From the :class:`Expression`.
            local_lengths: Likewise.
            degrees: Independence and expression; by default none of the one and all of the other.

        Returns:
            The time of each beat in seconds, ``(..., beats)`` like the arguments.
        """
        check_frames_last("solo_times", solo_times)
        independence, tempo, length, _ = (degrees or Degrees()).each_beat(solo_times)
        change = global_lengths.diff(prepend=global_lengths[..., :1])
        planned = tempo * (change - self.beta * nn.functional.pad(change[..., :-1], (1, 0)))
        pull = self.alpha * (1 - independence) * solo_times.isfinite()
        pull, push, local = torch.broadcast_tensors(
            pull, pull * solo_times.nan_to_num() + planned, length * local_lengths
        )

        # The state before beat n is (t[n], b[n - 1], c[n - 1]), and each step is linear in it.
        zero = torch.zeros_like(pull)
        rows = [
            [1 - pull, zero + 1, zero + self.beta],
            [-pull, zero + 1, zero + self.beta],
            [-pull, zero, zero + self.beta],
        ]
        steps = torch.stack([torch.stack(row, -1) for row in rows], -2)[..., :-1, :, :]
        first = torch.stack([solo_times + zero, global_lengths + zero, zero], -1)[..., :1, :]
        drive = torch.cat([first, torch.stack([push + local, push, push], -1)[..., :-1, :]], -2)
        count, beats = pull[..., 0].numel(), pull.shape[-1]
        return (
            recur(steps.reshape(count, beats - 1, 3, 3), drive.reshape(count, beats, 3, 1), None)[..., 0, 0]
            .reshape(pull.shape)
            .clone()
        )

    @torch.no_grad()
    def regress(self, solo_times: Tensor, accompanist_times: Tensor) -> "BeatController":
        """Set α and β by least squares on rehearsals, ``(..., beats)``, with NaN where a player has no beat."""
        changes = accompanist_times.diff(n=2)
        gaps = (solo_times - accompanist_times)[..., 1:-1]
        table = torch.stack([gaps[..., 1:], changes[..., :-1], changes[..., 1:]], -1).reshape(-1, 3).cpu().double()
        table = table[table.isfinite().all(-1)]
        if len(table) < 3:
            raise ValueError("the rehearsals need at least six beats on which both played")
        self.alpha[...], self.beta[...] = torch.linalg.lstsq(table[:, :2], table[:, 2:]).solution[:, 0].tolist()
        return self
