"""Pulling voices apart, with the clusters' responsibilities as soft masks."""

import torch
from torch import Tensor

from torchbow._internal.checks import Samples, as_recording
from torchbow._internal.devices import cast_like
from torchbow._internal.precision import full_precision
from torchbow._internal.tensors import spans
from torchbow.features.frames import bin_hz, fft_size, frame, magnitude, overlap_add, to_samples
from torchbow.features.resampling import ANALYSIS_HOP
from torchbow.pitch.clustering import cluster_harmonics
from torchbow.pitch.voices import Voices

_WINDOW = 0.085
_HARMONICS, _WIDTH = 80, 0.004  # of clusters that start from exact pitches
_CHUNK = 200  # frames
_OVERLAP_GAIN = 1.5  # of squared Hann windows a quarter apart


@full_precision
def voice_masks(magnitudes: Tensor, hz: Tensor, f0_hz: Tensor, *, resolution_hz: float) -> Tensor:
    """Each voice's share of each bin of a spectrum, with gradients.

    Args:
        magnitudes: Spectra, ``(..., bins)``.
        hz: The bins' frequencies.
        f0_hz: The voices' pitches, NaN where one rests, ``(..., voices)``.
        resolution_hz: The spread of a sinusoid's peak: about one over the window's seconds.

    Returns:
        ``(..., bins, voices)``. What is left of one belongs to no voice.

    Example:
        >>> import torch
        >>> from torchbow import pitch
        >>> hz = torch.tensor([200.0, 310, 400, 620])
        >>> pitch.voice_masks(torch.ones(4), hz, torch.tensor([200.0, 310]), resolution_hz=5).argmax(-1).tolist()
        [0, 1, 0, 1]
    """
    options = {
        "active": f0_hz.isfinite(),
        "harmonics": _HARMONICS,
        "width": _WIDTH,
        "resolution_hz": resolution_hz,
        "steps": 1,
    }
    return cluster_harmonics(hz, magnitudes, f0_hz.nan_to_num(100), **options).responsibilities  # type: ignore[arg-type]


def separate_voices(audio: Samples, sample_rate: int, voices: Voices) -> Tensor:
    """The sound of each voice of a recording. Harmonics that coincide are shared out.

    Args:
        audio: The recording, ``(samples,)``.
        sample_rate: Sample rate in Hz.
        voices: Their pitches, from :func:`track_voices`.

    Returns:
        Audio ``(voices, samples)``.

    Example:
        >>> from torchbow import io, pitch
        >>> audio, rate, _ = io.load_example(sample_rate=16000)
        >>> pitch.separate_voices(audio[:rate], rate, pitch.track_voices(audio[:rate], rate, voices=1)).shape
        torch.Size([1, 16000])
    """
    audio = as_recording(audio)
    hop = fft_size(to_samples(_WINDOW / 4, sample_rate))
    window = torch.hann_window(4 * hop).to(audio)
    hz = cast_like(bin_hz(4 * hop, sample_rate), audio)
    frames = frame(torch.nn.functional.pad(audio, (hop, 2 * hop)), 4 * hop, hop)
    nearest = (
        ((torch.arange(len(frames)) - 1) * (hop / sample_rate / ANALYSIS_HOP))
        .round()
        .long()
        .clamp(0, len(voices.times) - 1)
    )
    sounds = audio.new_zeros(voices.f0_hz.shape[1], (len(frames) + 3) * hop)
    for span in spans(len(frames), _CHUNK):
        spectra = torch.fft.rfft(frames[span] * window)
        masks = voice_masks(
            magnitude(spectra), hz, voices.f0_hz[nearest[span]].to(audio), resolution_hz=sample_rate / len(window)
        )
        sounds[:, span.start * hop : (span.stop + 3) * hop] += overlap_add(
            torch.fft.irfft(masks.permute(2, 0, 1) * spectra) * window / _OVERLAP_GAIN, hop
        )
    return sounds[:, 3 * hop : 3 * hop + len(audio)]
