"""Moving the moments of a recording without changing its pitch.

Both functions take audio ``(channels, samples)`` and knots in samples: what stood at ``sources[k]`` comes
to stand at ``targets[k]``. Both rise, from 0 to the old and the new length.
"""

import torch
from torch import Tensor

from torchbow._internal.dependencies import torchaudio
from torchbow._internal.tensors import Progress, interpolate, with_progress
from torchbow.features.frames import fft_size, to_samples

_HOP, _SEARCH = 0.015, 0.009  # seconds; the search spans a period of the cello's lowest note
_BEFORE, _AFTER = 0.03, 0.08  # seconds round a knot that keep their speed
_STRAYING = 60.0  # correlation that a second's distance from the ideal place costs
_BEFORE_SHARE, _AFTER_SHARE = 0.2, 0.45  # the most of a short note that those may take
_FAINT = 1e-3  # of the loudest candidate: a nearly silent one is like nothing
_PAPER_HOP, _PAPER_ROUNDS, _MOMENTUM = 0.0116, 48, 0.9


def _excerpt(audio: Tensor, start: int, size: int) -> Tensor:
    """Samples from ``start`` on, with silence beyond the ends."""
    before = min(max(-start, 0), size)
    inside = audio[:, max(start, 0) : max(start + size, 0)]
    return torch.nn.functional.pad(inside, (before, size - before - inside.shape[-1]))


def wsola(
    audio: Tensor, sample_rate: int, sources: Tensor, targets: Tensor, progress: Progress | None = None
) -> Tensor:
    """Waveform-similarity overlap-add (Verhelst and Roelands 1993), in which attacks are copied as they are.

    Whole periods are repeated or dropped in the middle of each note, at the same places in every channel.
    """
    hop, search = to_samples(_HOP, sample_rate), to_samples(_SEARCH, sample_rate)
    gaps = sources.diff().minimum(targets.diff())
    after = (_AFTER_SHARE * gaps).clamp(max=_AFTER * sample_rate)
    before = (_BEFORE_SHARE * gaps).clamp(max=_BEFORE * sample_rate)
    old, new = (torch.stack([x[:-1] + after, x[1:] - before], 1).flatten() for x in (sources, targets))
    length = round(float(targets[-1]))
    centres = torch.arange(0, length + hop, hop).double()
    shifts = interpolate(centres, new, old - new).round().long()
    starts = (centres.long() + shifts - hop).tolist()
    steady = (shifts.diff(prepend=shifts[:1]) == 0).tolist()

    window, size = torch.hann_window(2 * hop).to(audio), fft_size(2 * hop + 2 * search)
    straying = torch.arange(-search, search + 1).abs().to(audio) * (_STRAYING / sample_rate)
    result = audio.new_zeros(len(audio), (len(starts) + 1) * hop)
    start = starts[0] - hop
    for k in with_progress(range(len(starts)), progress):
        start += hop
        if not steady[k]:
            natural = _excerpt(audio, start, 2 * hop)
            near = _excerpt(audio, starts[k] - search, 2 * hop + 2 * search)
            natural, near = (x - x.mean(-1, keepdim=True) for x in (natural, near))  # a DC offset fits anywhere
            products = (torch.fft.rfft(near, size) * torch.fft.rfft(natural, size).conj()).sum(0)
            energies = torch.nn.functional.pad(near.square().sum(0).double().cumsum(0), (1, 0))
            norms = ((energies[2 * hop :] - energies[: -2 * hop]).clamp(min=0) * natural.square().sum()).sqrt()
            likeness = torch.fft.irfft(products, size)[: 2 * search + 1] / (norms + _FAINT * norms.max() + 1e-30)
            start = starts[k] - search + int((likeness - straying).argmax())
        result[:, k * hop : (k + 2) * hop] += _excerpt(audio, start, 2 * hop) * window
    return result[:, hop : hop + length]


def griffin_lim(audio: Tensor, sample_rate: int, sources: Tensor, targets: Tensor) -> Tensor:
    """The paper's stretch: magnitudes at a changing hop, with phases rebuilt by Griffin and Lim (1984)."""
    size = 4 * fft_size(to_samples(_PAPER_HOP, sample_rate))
    length = round(float(targets[-1]))
    window, hop = torch.hann_window(size).to(audio), size // 4
    padded = max(length, size)
    centres = interpolate(torch.arange(padded // hop + 1).double() * hop, targets, sources).round().long()
    frames = torch.stack([_excerpt(audio, centre - size // 2, size) for centre in centres.tolist()], 1)
    magnitudes = torch.fft.rfft(frames * window).abs().mT
    rebuilt = torchaudio().functional.griffinlim(
        magnitudes,
        window,
        size,
        hop,
        size,
        power=1,
        n_iter=_PAPER_ROUNDS,
        momentum=_MOMENTUM,
        length=padded,
        rand_init=False,
    )
    return rebuilt[:, :length]
