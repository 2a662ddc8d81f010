"""The pitch of a single voice as the sound arrives."""

import torch

from torchbow._internal.checks import Samples, as_audio
from torchbow._internal.devices import widest_float
from torchbow.features.resampling import ANALYSIS_HOP, HOP_SAMPLES
from torchbow.hearing.stream import EarStream
from torchbow.music.units import midi_to_hz
from torchbow.pitch.one_voice import HIGHEST_HZ, LOWEST_HZ, PitchTrack, keys_between, likeliest_pitches, refine_pitch

_WINDOW = 960  # samples, of which half lie ahead of a frame: no more than the ear has heard by then
_VOICED = 0.5


class PitchStream:
    """Push audio at 16 kHz in blocks of any size, and get the frames that it completes, 10 ms apart.

    A frame is returned at most ``delay`` seconds, which is 40 ms, after its own time. Where it is unvoiced,
    ``f0_hz`` holds the last pitch that sounded, or 440 Hz before any has.

    Args:
        lowest_hz: The lowest pitch that is looked for.
        highest_hz: The highest.

    Example:
        >>> from torchbow import io, music, pitch
        >>> audio, _, _ = io.load_example(sample_rate=16000)
        >>> round(music.hz_to_midi(pitch.PitchStream().push(audio[:9600]).f0_hz[-1]).item())
        62
    """

    def __init__(self, *, lowest_hz: float = LOWEST_HZ, highest_hz: float = HIGHEST_HZ) -> None:
        self._ear, self._keys = EarStream(), keys_between(lowest_hz, highest_hz)
        self._samples = torch.zeros(_WINDOW // 2)
        self._frames = 0
        self._last_hz = torch.tensor([440.0])
        self.delay = self._ear.delay

    @torch.no_grad()
    def push(self, samples: Samples) -> PitchTrack:
        """Take in the next block.

        Args:
            samples: Mono audio at 16 kHz, ``(samples,)``.

        Returns:
            The frames that it completes, which may be none.
        """
        sounding = self._ear.push(samples).sounding
        self._samples = torch.cat([self._samples, as_audio(samples).float().cpu()])
        count = len(sounding)
        times = (self._frames + torch.arange(count, dtype=widest_float(sounding.device))) * ANALYSIS_HOP
        if not count:
            return PitchTrack(times, self._last_hz[:0], times > 0)
        strength, pitch = (x[:, 0] for x in likeliest_pitches(sounding, self._keys))
        f0_hz, _ = refine_pitch(self._samples.unfold(0, _WINDOW, HOP_SAMPLES)[:count], midi_to_hz(pitch))
        voiced = strength > _VOICED
        f0_hz = torch.cat([self._last_hz, f0_hz[voiced]])[voiced.cumsum(0)]
        self._samples = self._samples[count * HOP_SAMPLES :]
        self._frames = self._frames + count
        self._last_hz = f0_hz[-1:]
        return PitchTrack(times, f0_hz, voiced)
