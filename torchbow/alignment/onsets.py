"""When notes begin, without a score."""

from typing import Literal

import torch
from torch import Tensor

from torchbow._internal.checks import Samples, check_audio
from torchbow._internal.devices import move_float64, widest_float
from torchbow._internal.precision import Layer, takes_half
from torchbow._internal.tensors import Progress, local_maxima, runs, windows
from torchbow.alignment.perceptual_onset import perceptual_onset_frames
from torchbow.features.cmkld import CMKLD, ComplexDomain, dynamic_threshold
from torchbow.features.conditioning import conditioned
from torchbow.features.frames import in_chunks, to_samples
from torchbow.features.resampling import ANALYSIS_HOP, ANALYSIS_RATE, resample
from torchbow.hearing.ear import Ear
from torchbow.hearing.legacy_onset_net import LegacyOnsetNet
from torchbow.hearing.network import LOWEST_PITCH
from torchbow.hearing.offline import PitchActivations, run_ear
from torchbow.music.notes import Notes
from torchbow.music.units import midi_to_hz

Method = Literal["default", "paper", "complex"]

PAPER_HOP = 0.005
_THRESHOLD, _AGAIN, _SOON_AGAIN = 0.0, 2.0, 4.0  # logits that an onset needs: any, on the same pitch, and just after it
_PITCHED = 0.4  # the mean probability of its pitch that an onset needs
_APART, _REPEAT = 6, 15  # frames
_FAINT_DB, _BACKGROUND_DB = -40.0, 15.0  # a background note is under the one, and so far under the notes on both sides
_NEIGHBOURS, _REST = 16, 300  # notes and frames within which those are looked for
_QUIET_DB, _INAUDIBLE_DB = -50.0, -68.0  # conditioned audio's loud level is -20 dB
_PASSAGE_NOTES = 6  # so many quiet notes in a row are a soft passage, and not stray sounds
_PAPER_APART, _PAPER_FAINTEST = 6, 1e-4  # frames between the peaks of the paper's strength, and the least one
_CHOICES, _FURTHEST_MOVE = 3, 0.026  # peaks to either side of an onset; seconds
_FEWEST_PERIODS, _CREAK_SEMITONES = 8, 10
_HELD = 0.4  # the probability of its pitch over which a note goes on
_LASTING, _BEGINNING = (2, 10), (-1, 2)  # frames from an onset in which its pitch must sound, and may begin


class OnsetStrength(Layer):
    """The differentiable counterpart of :func:`detect_onsets`: ``(..., samples)`` to probabilities 10 ms apart.

    It holds the shipped network, frozen until ``requires_grad_()`` is called, and assumes A near 440 Hz.

    Args:
        sample_rate: Sample rate in Hz.

    Example:
        >>> import torch
        >>> from torchbow import alignment
        >>> alignment.OnsetStrength(16000)(torch.randn(2, 16000)).shape
        torch.Size([2, 101])
    """

    def __init__(self, sample_rate: int) -> None:
        super().__init__()
        self.sample_rate = sample_rate
        self.net: Ear | LegacyOnsetNet = Ear(ANALYSIS_RATE)
        self.register_load_state_dict_pre_hook(_fit_saved_net)

    @takes_half
    def forward(self, audio: Tensor) -> Tensor:
        """Listen, with gradients.

        Args:
            audio: ``(..., samples)``.

        Returns:
            The probability that a note begins in each frame, ``(..., frames)``.
        """
        check_audio(audio)
        return self.net(resample(audio, self.sample_rate, ANALYSIS_RATE)).onset.sigmoid().clone()


def _fit_saved_net(module: OnsetStrength, state: dict[str, Tensor], prefix: str, *_: object) -> None:
    """A state that was saved with the former network brings that network back."""
    former = f"{prefix}net.surprise.weight" in state
    if former != isinstance(module.net, LegacyOnsetNet) and any(key.startswith(f"{prefix}net.") for key in state):
        weight = next(module.parameters())
        net = LegacyOnsetNet() if former else Ear(ANALYSIS_RATE)
        module.net = net.to(weight).requires_grad_(weight.requires_grad)


def check_method(method: str) -> None:
    if method not in ("default", "paper", "complex"):
        raise ValueError(f"no method {method!r}: choose from default, paper, complex")


def paper_strength(audio: Tensor, method: Method) -> Tensor:
    """CMKLD or the complex-domain detector on conditioned audio, with the paper's settings."""
    detector = (CMKLD if method == "paper" else ComplexDomain)(ANALYSIS_RATE, hop=PAPER_HOP).to(audio.device)
    return in_chunks(detector, audio, to_samples(PAPER_HOP, ANALYSIS_RATE), margin=4)


def paper_candidates(strength: Tensor, at_least: int = 0) -> Tensor:
    """Frames of the peaks above eq. 3.9, whose λ falls from 1 in tenths until there are ``at_least`` of them."""
    peaks = local_maxima(strength, _PAPER_APART) & (strength > _PAPER_FAINTEST)
    for tenths in range(10, -1, -1):
        found = (peaks & (strength > dynamic_threshold(strength, 10, tenths / 10))).nonzero()[:, 0]
        if len(found) >= at_least:
            break
    return found


def placed_by_cmkld(audio: Tensor, onsets: Tensor) -> Tensor:
    """Eq. 3.11: each onset moves to the peak of CMKLD that is nearest for its height, if that is within 25 ms."""
    strength = paper_strength(audio, "paper").cpu()
    candidates = paper_candidates(strength, len(onsets))
    if not len(candidates):
        return onsets
    times = candidates.double() * PAPER_HOP
    near = (torch.searchsorted(times, onsets)[:, None] + torch.arange(-_CHOICES, _CHOICES)).clamp(0, len(times) - 1)
    costs = (times[near] - onsets[:, None]).abs() / strength[candidates[near]]
    chosen = times[near.gather(1, costs.argmin(1, keepdim=True))[:, 0]]
    return chosen.where((chosen - onsets).abs() < _FURTHEST_MOVE, onsets)


def segment_notes(audio: Tensor, activations: PitchActivations) -> Notes:
    """The notes in conditioned audio, one for each onset that a pitch follows."""
    begins = local_maxima(activations.onset, _APART) & (activations.onset > _THRESHOLD)
    begins, sounding = begins.cpu(), activations.sounding.cpu()
    for first, last in runs(sounding.amax(-1) > 0):  # a tone that fades in, or is there from the start
        if last - first > _REPEAT and not begins[max(first - 2 * _REPEAT, 0) : first + 2 * _REPEAT].any():
            begins[first] = True
    frames = begins.nonzero()[:, 0].to(audio.device)

    def around(logits: Tensor, first: int, stop: int) -> Tensor:
        near = frames[:, None] + torch.arange(first, stop, device=frames.device)
        return logits[near.clamp(0, len(logits) - 1)].sigmoid()

    lasting = around(activations.sounding, *_LASTING).mean(1)
    keys = (lasting * around(activations.starting, *_BEGINNING).amax(1)).argmax(-1)
    pitched = lasting.gather(1, keys[:, None])[:, 0] > _PITCHED
    frames, keys = frames[pitched], keys[pitched]
    # Without a change of pitch it takes more to make a note, since a scratchy start can look like two.
    soon = frames.diff(prepend=frames[:1]) < _REPEAT
    echo = (keys.diff(prepend=keys[:1] - 1) == 0) & (activations.onset[frames] < torch.where(soon, _SOON_AGAIN, _AGAIN))
    frames, levels = perceptual_onset_frames(audio, activations, frames[~echo], keys[~echo])
    own = ((levels > _QUIET_DB) | _in_a_soft_passage(levels)) & ~_in_the_background(frames, levels)
    starts, keys = frames[own].tolist(), keys[~echo][own]
    rows = []
    for start, limit, key in zip(starts, [*starts[1:], len(activations.onset)], keys.tolist()):
        held = (sounding[start:limit, key].sigmoid() - _HELD).cumsum(0)
        stop = start + 1 + (int(held.argmax()) if len(held) else 0)
        rows.append((start * ANALYSIS_HOP, stop * ANALYSIS_HOP, key + LOWEST_PITCH))
    notes = Notes.from_rows(rows)
    return notes[~_are_creaks(notes)]


def _are_creaks(notes: Notes) -> Tensor:
    """A few periods far below the notes on both sides: a voice's creak, or the growl of a bow as it starts."""
    if len(notes) < 2:
        return notes.pitches < 0
    before, _, after = windows(notes.pitches, 1).unbind(-1)
    periods = (notes.offsets - notes.onsets) * midi_to_hz(notes.pitches)
    return (periods < _FEWEST_PERIODS) & (notes.pitches <= before.minimum(after) - _CREAK_SEMITONES)


def _in_a_soft_passage(levels: Tensor) -> Tensor:
    soft = torch.zeros(len(levels), dtype=torch.bool)
    for first, stop in runs(levels.cpu() < _FAINT_DB):
        soft[first:stop] = stop - first >= _PASSAGE_NOTES
    return soft.to(levels.device) & (levels > _INAUDIBLE_DB)


def _in_the_background(frames: Tensor, levels: Tensor) -> Tensor:
    """Faint notes between much louder ones: another player, or the room, heard in a rest."""
    if not len(frames):
        return frames > 0
    near = windows(frames, _NEIGHBOURS) - frames[:, None]
    loudness = windows(levels, _NEIGHBOURS)
    before, after = (loudness.where((side >= 0) & (side < _REST), -torch.inf).amax(-1) for side in (-near, near))
    return (levels < _FAINT_DB) & (levels < before.minimum(after) - _BACKGROUND_DB)


@torch.no_grad()
def detect_onsets(
    audio: Samples, sample_rate: int, *, method: Method = "default", progress: Progress | None = None
) -> Tensor:
    """The times in seconds at which notes begin in a recording ``(samples,)``.

    CMKLD is the feature of Koizumi (2013, chapter 3).

    Args:
        audio: The recording.
        sample_rate: Sample rate in Hz.
        method: ``"default"`` is the shipped ear, whose onsets CMKLD then places. ``"paper"`` is the peaks of CMKLD
            above the dynamic threshold, and ``"complex"`` is the same with the complex-domain detector.
        progress: Told the fraction that is done.

    Returns:
        Rising times in seconds, ``(onsets,)``.

    Example:
        >>> from torchbow import alignment, io
        >>> audio, rate, _ = io.load_example()
        >>> len(alignment.detect_onsets(audio, rate))
        13
    """
    check_method(method)
    audio = conditioned(audio, sample_rate)
    if method == "default":
        heard = segment_notes(audio, run_ear(audio, progress)).onsets
        return move_float64(placed_by_cmkld(audio, heard), audio.device)
    return paper_candidates(paper_strength(audio, method)).to(widest_float(audio.device)) * PAPER_HOP
