"""When notes begin, without a score."""

from typing import Literal

import torch
from torch import Tensor

from torchbow._checks import (
    Samples,
    check_audio,
)
from torchbow._devices import returned, widest
from torchbow._precision import Layer, takes_half
from torchbow._tensors import Progress, local_maxima, runs
from torchbow.alignment.speaking import speaking_frames
from torchbow.features.cmkld import CMKLD, ComplexDomain, dynamic_threshold
from torchbow.features.conditioning import LEVEL, conditioned
from torchbow.features.frames import in_chunks, loud_level, to_samples
from torchbow.features.resampling import ANALYSIS_HOP, ANALYSIS_RATE, resample
from torchbow.music.notes import Notes
from torchbow.pitch.hearing import Heard, hear, shipped_note_net
from torchbow.pitch.note_net import LOWEST_PITCH

Method = Literal["default", "paper", "complex"]

PAPER_HOP = 0.005
_THRESHOLD, _AGAIN, _SOON_AGAIN = 0.3, 1.5, 4.0  # logits that an onset needs: any, on the same pitch, and just after it
_PITCHED = 0.4
_APART, _REPEAT = 6, 15  # frames
_QUIET_DB = -50.0  # 30 dB under conditioned audio's loud level


class OnsetStrength(Layer):
    """The differentiable counterpart of :func:`detect_onsets`: ``(..., samples)`` to probabilities 10 ms apart.

    It holds the shipped network, frozen until ``requires_grad_()`` is called, and assumes A near 440 Hz.
    """

    def __init__(self, sample_rate: int) -> None:
        super().__init__()
        self.sample_rate, self.net = sample_rate, shipped_note_net()

    @takes_half
    def forward(self, audio: Tensor) -> Tensor:
        check_audio(audio)
        audio = resample(audio, self.sample_rate, ANALYSIS_RATE)
        audio = audio * (LEVEL / loud_level(audio, ANALYSIS_RATE).clamp(min=1e-7))
        logits = self.net(audio.reshape(-1, audio.shape[-1])).onset
        return logits.sigmoid().reshape(*audio.shape[:-1], logits.shape[-1]).clone()


def check_method(method: str) -> None:
    if method not in ("default", "paper", "complex"):
        raise ValueError(f"no method {method!r}: choose from default, paper, complex")


def paper_strength(audio: Tensor, method: Method) -> Tensor:
    """CMKLD or the complex-domain detector on conditioned audio, with the paper's settings."""
    detector = (CMKLD if method == "paper" else ComplexDomain)(ANALYSIS_RATE, hop=PAPER_HOP).to(audio.device)
    return in_chunks(detector, audio, to_samples(PAPER_HOP, ANALYSIS_RATE), margin=4)


def paper_candidates(strength: Tensor, at_least: int = 0) -> Tensor:
    """Frames of the peaks above eq. 3.9, whose λ falls from 1 in tenths until there are ``at_least`` of them."""
    peaks = local_maxima(strength, 6) & (strength > 1e-4)
    for tenths in range(10, -1, -1):
        found = (peaks & (strength > dynamic_threshold(strength, 10, tenths / 10))).nonzero()[:, 0]
        if len(found) >= at_least:
            break
    return found


def heard_notes(audio: Tensor, heard: Heard) -> Notes:
    """The notes in conditioned audio, one for each onset that a pitch follows."""
    begins = local_maxima(heard.onset, _APART) & (heard.onset > _THRESHOLD)
    begins, sounding = begins.cpu(), heard.sounding.cpu()
    for first, last in runs(sounding.amax(-1) > 0):  # a tone that fades in, or is there from the start
        if last - first > _REPEAT and not begins[max(first - 2 * _REPEAT, 0) : first + 2 * _REPEAT].any():
            begins[first] = True
    frames = begins.nonzero()[:, 0].to(audio.device)

    def around(logits: Tensor, first: int, stop: int) -> Tensor:
        return logits[
            (frames[:, None] + torch.arange(first, stop, device=frames.device)).clamp(0, len(logits) - 1)
        ].sigmoid()

    lasting = around(heard.sounding, 2, 10).mean(1)
    keys = (lasting * around(heard.starting, -1, 2).amax(1)).argmax(-1)
    pitched = lasting.gather(1, keys[:, None])[:, 0] > _PITCHED
    frames, keys = frames[pitched], keys[pitched]
    # Without a change of pitch it takes more to make a note, since a scratchy start can look like two.
    soon = frames.diff(prepend=frames[:1]) < _REPEAT
    echo = (keys.diff(prepend=keys[:1] - 1) == 0) & (heard.onset[frames] < torch.where(soon, _SOON_AGAIN, _AGAIN))
    frames, levels = speaking_frames(audio, heard, frames[~echo], keys[~echo])
    starts, keys = frames[levels > _QUIET_DB].tolist(), keys[~echo][levels > _QUIET_DB]
    rows = []
    for start, limit, key in zip(starts, [*starts[1:], len(heard.onset)], keys.tolist()):
        held = (sounding[start:limit, key].sigmoid() - 0.4).cumsum(0)
        stop = start + 1 + (int(held.argmax()) if len(held) else 0)
        rows.append((start * ANALYSIS_HOP, stop * ANALYSIS_HOP, key + LOWEST_PITCH))
    return Notes.from_rows(rows)


@torch.no_grad()
def detect_onsets(
    audio: Samples, sample_rate: int, *, method: Method = "default", progress: Progress | None = None
) -> Tensor:
    """The times in seconds at which notes begin in a recording ``(samples,)``.

    Args:
        audio: The recording.
        sample_rate: Samples a second.
        method: ``"default"`` is a small network over CMKLD and harmonic features. ``"paper"`` is the peaks of
            CMKLD above the dynamic threshold, and ``"complex"`` is the same with the complex-domain detector.
        progress: Told the fraction that is done.
    """
    check_method(method)
    audio = conditioned(audio, sample_rate)
    if method == "default":
        return returned(heard_notes(audio, hear(audio, progress)).onsets, audio.device)
    return paper_candidates(paper_strength(audio, method)).to(widest(audio.device)) * PAPER_HOP
