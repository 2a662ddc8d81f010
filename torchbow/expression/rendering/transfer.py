"""Playing a recording of one voice on another instrument."""

import copy
from typing import Any

import torch
from torch import Tensor

from torchbow._internal.checks import Samples, as_recording, warn
from torchbow._internal.tensors import Progress, windows
from torchbow.expression.rendering.sounds import player_of
from torchbow.features.conditioning import conditioned
from torchbow.features.frames import in_chunks, loud_level
from torchbow.features.loudness import Loudness
from torchbow.features.resampling import ANALYSIS_RATE, HOP_SAMPLES, resample
from torchbow.features.vibrato import note_spans
from torchbow.fitting.learned.gestures import gestures
from torchbow.hearing.offline import run_ear
from torchbow.hearing.polyphony import check_solo
from torchbow.music.units import hz_to_midi, power_to_db
from torchbow.pitch.one_voice import PitchTrack, keys_between, track_activations
from torchbow.synth.base import Sound
from torchbow.synth.controls import FRAME_RATE

_SLACK = 1.0  # semitones beyond the range that need no move
_OUTLIERS = 0.03  # of the sounding time: so little is moved note by note, and the rest stays where it is
_PITCHLESS_DB = -30.0  # against loud playing: consonants and breaths become a noise no louder than this
_EDGE_FRAMES = 4  # beside a note, in which its pitch is still worth playing


@torch.no_grad()
def transfer(
    audio: Samples, sample_rate: int, sound: Sound, *, octaves: int | None = None, progress: Progress | None = None
) -> Any:
    """The pitch, loudness and attacks of one voice, as a fit in another sound. Call ``render()`` to hear it.

    Args:
        audio: The recording, ``(samples,)``. The result has its rate, length and level.
        sample_rate: Sample rate in Hz.
        sound: Any instrument, or a fit, whose instrument is learned first if it has none.
        octaves: How far to move the pitches. By default the take moves as little as brings it into the
            instrument's range, and any note that is still outside moves on its own.
        progress: Told the fraction that is done.
    """
    audio = as_recording(audio).detach().float()
    original = resample(audio - audio.mean(), sample_rate, ANALYSIS_RATE)
    track = _one_voice(conditioned(original, ANALYSIS_RATE))
    player = copy.deepcopy(player_of(sound, progress)).to(audio.device)

    room_db = player.room.gain_db() if player.room else 0.0
    loud_db = power_to_db(loud_level(original, ANALYSIS_RATE)[0].square()) - room_db
    level_db = in_chunks(Loudness(ANALYSIS_RATE).to(audio.device), original, HOP_SAMPLES, margin=3) - room_db
    voiced = windows(track.voiced, _EDGE_FRAMES).any(-1)
    level_db = level_db.where(voiced, level_db.minimum(loud_db + _PITCHLESS_DB))
    controls = gestures(track.f0_hz, voiced, level_db, FRAME_RATE)

    moves = _octaves_into(player.pitches, hz_to_midi(track.f0_hz), voiced) if octaves is None else octaves
    return player._perform([controls._replace(f0_hz=controls.f0_hz * 2.0**moves)], sample_rate, len(audio), loud_db)


def _one_voice(audio: Tensor) -> PitchTrack:
    activations = run_ear(audio, quick=True)
    track = track_activations(audio, activations, keys_between())
    if audio.any():
        check_solo(audio, activations, track.voiced, double_stops=False)
    else:
        warn("the recording is silent, and so is the result")
    return track


def _octaves_into(pitches: tuple[int, int], pitch: Tensor, voiced: Tensor) -> Tensor:
    """The octaves by which each frame moves."""
    lowest, highest = pitches[0] - _SLACK, pitches[1] + _SLACK

    def outside(octaves: int) -> float:
        moved = pitch[voiced] + 12 * octaves
        return max(float(((moved < lowest) | (moved > highest)).float().mean()), _OUTLIERS)

    whole = min(sorted(range(-5, 6), key=abs), key=outside) if voiced.any() else 0
    moves = torch.full_like(pitch, whole)
    for start, stop in note_spans(pitch, voiced, FRAME_RATE):
        centre = pitch[start:stop].median() + 12 * whole
        octaves_up = ((lowest - centre) / 12).ceil().clamp(min=0)
        octaves_down = ((centre - highest) / 12).ceil().clamp(min=0)
        moves[start:stop] += octaves_up - octaves_down
    return moves
