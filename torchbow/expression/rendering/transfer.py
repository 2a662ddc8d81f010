"""Timbre transfer: playing a recording of one player on another instrument."""

import copy
import math
from typing import Any

import torch
from torch import Tensor

from torchbow._internal.checks import Samples, as_recording, warn
from torchbow._internal.tensors import Progress, interpolate, median_along, windows
from torchbow.expression.rendering.sounds import player_of
from torchbow.features.conditioning import conditioned
from torchbow.features.frames import loud_level
from torchbow.features.loudness import loudness_of
from torchbow.features.resampling import ANALYSIS_RATE, resample
from torchbow.features.vibrato import note_spans
from torchbow.fitting.learned.examples import dereverberation_db
from torchbow.fitting.learned.gestures import gestures, leap_dips_db
from torchbow.fitting.violin.strings import two_strings
from torchbow.hearing.offline import run_ear
from torchbow.hearing.polyphony import check_not_a_mix, check_solo
from torchbow.music.units import db_to_power, hz_to_midi, power_to_db
from torchbow.pitch.one_voice import PitchTrack, as_spoken, held_track, keys_between, track_activations
from torchbow.pitch.separation import separate_voices
from torchbow.synth.base import Fit, Sound
from torchbow.synth.controls import FRAME_RATE, OFF_DB, InstrumentControls

_SLACK = 1.0  # semitones beyond the range that need no move
_SLIDE_FRAMES, _SLIDE_SLACK = 20, 5.0  # the same for a slide into a note, and its longest
_OUTLIERS = 0.03  # of the sounding time: so little is moved note by note, and the rest stays where it is
_EDGE_FRAMES = 4  # beside a note, in which its pitch is still worth playing
_GAP_FRAMES = 12  # without a pitch, up to which the tone goes on: a consonant, or a change of bow
_FADE_DB, _FADE_FRAMES = 6.0, 6  # a frame, into a rest and out of it
_GLITCH_FRAMES, _GLITCH = 2, 0.2  # the ring of the last note may throw the pitch off so long, by more semitones
_SAME_NOTE = 0.8  # semitones between two frames
_FLOOR_DB = -75.0  # against loud playing
_LOWEST_HZ = 55.0  # of a double stop
_CREST_DB, _PEAK = 18.0, 0.97  # by which peaks may exceed the highest level; and the highest sample


@torch.no_grad()
def transfer(
    audio: Samples, sample_rate: int, sound: Sound, *, octaves: int | None = None, progress: Progress | None = None
) -> Any:
    """Timbre transfer: the pitch, loudness and attacks of one player, in another sound.

    Double stops are played on two strings. What has no pitch, such as a breath or a consonant, is left out.

    Args:
        audio: The recording, ``(samples,)``. The result has its rate and length, and its level unless that clips.
        sample_rate: Sample rate in Hz.
        sound: Any instrument, or a fit, whose instrument is learned first if it has none.
        octaves: How far to move the pitches. By default the take moves as little as brings it into the instrument's
            range, and any note that is still outside moves on its own.
        progress: Told the fraction that is done.

    Returns:
        A fit on that instrument, whose ``render()`` is the sound.

    Example:
        >>> from torchbow import expression, io
        >>> audio, rate, _ = io.load_example(sample_rate=16000)
        >>> expression.transfer(audio[:rate], rate, io.load_instrument("clarinet")).render().shape
        torch.Size([16000])
    """
    audio = as_recording(audio).detach().float()
    original = resample(audio - audio.mean(), sample_rate, ANALYSIS_RATE)
    tracks, levels_db = _strings(original)
    player = copy.deepcopy(player_of(sound, progress)).to(audio.device)

    room_db = player.room.gain_db() if player.room else 0.0
    loud_db = power_to_db(loud_level(original, ANALYSIS_RATE)[0].square()) - room_db
    if player.room is None or player.room.response is not None:
        levels_db = levels_db - room_db
    else:
        levels_db = levels_db + dereverberation_db(levels_db, player.room, FRAME_RATE, db_to_power(loud_db + _FLOOR_DB))
    voices = []
    pitches, voiced = torch.stack([hz_to_midi(x.f0_hz) for x in tracks]), torch.stack([x.voiced for x in tracks])
    whole = _best_octave(player.pitches, pitches[voiced]) if octaves is None else octaves
    for track, pitch, heard_db in zip(tracks, pitches, levels_db):
        level_db, sounding = _levels(heard_db, track)
        controls = gestures(track.f0_hz, windows(track.voiced, _EDGE_FRAMES).any(-1), level_db, FRAME_RATE)
        moves = whole + (_strays(player.pitches, pitch + 12 * whole, sounding) if octaves is None else 0)
        f0_hz = controls.f0_hz * 2.0**moves
        voices.append(InstrumentControls.of(f0_hz, level_db - leap_dips_db(f0_hz), attack=controls.attack))

    def performed(gain_db: float) -> Fit:
        moved = [voice._replace(level_db=voice.level_db + gain_db) for voice in voices]
        return player._perform(moved, sample_rate, len(audio), loud_db + gain_db)

    fit = performed(0)
    may_clip = max(float(voice.level_db.max()) for voice in voices) + room_db + _CREST_DB >= 0
    if not may_clip or (peak := float(fit.render().abs().max())) <= _PEAK:
        return fit
    excess_db = 20 * math.log10(peak / _PEAK)
    warn(f"the result is turned down by {excess_db:.1f} dB so as not to clip")
    return performed(-excess_db)


def _strings(audio: Tensor) -> tuple[list[PitchTrack], Tensor]:
    """The pitch and the level of one string or two, from audio at the analysis rate."""
    levelled = conditioned(audio, ANALYSIS_RATE)
    settled = run_ear(levelled)
    track = track_activations(levelled, as_spoken(settled), keys_between())
    if levelled.any():
        check_solo(levelled, settled, track.voiced)
        check_not_a_mix(settled)
    else:
        warn("the recording is silent, and so is the result")
    tracks, together = two_strings(levelled, settled, track, _LOWEST_HZ)
    tracks = [string._replace(f0_hz=_without_glitches(string.f0_hz)) for string in tracks]
    if len(tracks) == 1:
        return tracks, loudness_of(audio, ANALYSIS_RATE)[None]
    second = separate_voices(audio, ANALYSIS_RATE, together)[1]
    levels_db = torch.stack([loudness_of(sound, ANALYSIS_RATE) for sound in (audio - second, second)])
    f0_hz, voiced = torch.stack([x.f0_hz for x in tracks]), torch.stack([x.voiced for x in tracks])
    crossed = _crossings(hz_to_midi(f0_hz).where(voiced, math.nan)).to(audio.device)
    f0_hz, voiced, levels_db = (x.flip(0).where(crossed, x) for x in (f0_hz, voiced, levels_db))
    return [held_track(track.times, *string) for string in zip(f0_hz, voiced)], levels_db


def _without_glitches(f0_hz: Tensor) -> Tensor:
    """A Hampel filter: a plain median would flatten the crests of a vibrato too."""
    median_hz = median_along(windows(f0_hz, _GLITCH_FRAMES))
    return f0_hz.where((hz_to_midi(f0_hz) - hz_to_midi(median_hz)).abs() < _GLITCH, median_hz)


def _crossings(pitches: Tensor) -> Tensor:
    """The frames in which two voices ``(2, frames)`` change strings, so that a held note stays on its own."""
    crossed, last = [], (math.nan, math.nan)
    for upper, lower in pitches.T.tolist():
        straight, across = (
            sum(abs(now - before) < _SAME_NOTE for now, before in zip(order, last))
            for order in ((upper, lower), (lower, upper))
        )
        crossed.append(across > straight)
        last = (lower, upper) if crossed[-1] else (upper, lower)
    return torch.tensor(crossed)


def _levels(level_db: Tensor, track: PitchTrack) -> tuple[Tensor, Tensor]:
    """The levels to play, and where they can be heard. What has no pitch is no louder than the notes beside it."""
    if not track.voiced.any():
        return torch.full_like(level_db, OFF_DB), track.voiced
    level_db = level_db.minimum(interpolate(track.times, track.times[track.voiced], level_db[track.voiced]))
    bridged = windows(windows(track.voiced, _GAP_FRAMES // 2).any(-1), _GAP_FRAMES // 2).all(-1)
    reaches = range(_EDGE_FRAMES, _EDGE_FRAMES + _FADE_FRAMES)
    beyond = torch.stack([~windows(bridged, reach).any(-1) for reach in reaches]).sum(0)
    sounding = beyond < _FADE_FRAMES
    return (level_db - _FADE_DB * beyond).where(sounding, OFF_DB), sounding


def _best_octave(limits: tuple[int, int], pitches: Tensor) -> int:
    """The smallest move that brings nearly all pitches into the range."""

    def outside(octaves: int) -> float:
        moved = pitches + 12 * octaves
        return max(float(((moved < limits[0] - _SLACK) | (moved > limits[1] + _SLACK)).float().mean()), _OUTLIERS)

    return min(sorted(range(-5, 6), key=abs), key=outside) if len(pitches) else 0


def _strays(limits: tuple[int, int], pitch: Tensor, sounding: Tensor) -> Tensor:
    """The octaves by which notes outside the range move. What is too brief for a note is a slide, and stays."""
    moves = torch.zeros_like(pitch)
    for start, stop in note_spans(pitch, sounding, FRAME_RATE):
        centre, slack = pitch[start:stop].median(), _SLACK if stop - start > _SLIDE_FRAMES else _SLIDE_SLACK
        octaves_up = ((limits[0] - slack - centre) / 12).ceil().clamp(min=0)
        octaves_down = ((centre - limits[1] - slack) / 12).ceil().clamp(min=0)
        moves[start:stop] = octaves_up - octaves_down
    return moves
