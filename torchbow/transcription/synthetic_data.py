"""Made-up piano music, for training without any recordings. Its figures are chosen for variety, not from data."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator

from torchbow.music.notes import Notes
from torchbow.music.pedals import as_rows, with_pedal
from torchbow.music.rolls import KEYS, LOWEST_KEY


class _Texture(NamedTuple):
    odds: float
    pace: float = 1.0  # of its events' length, over the hand's step
    doubling: float = 0.05  # the chance that it is doubled an octave below
    moves: tuple[int, ...] = (0,)  # from one event to the next, in keys of the harmony


_TEXTURES = {
    "chords": _Texture(0.24, pace=2, moves=(0, 0, 1)),
    "arpeggio": _Texture(0.2, moves=(1, 1, 2)),
    "melody": _Texture(0.2, pace=2, doubling=0.3, moves=(0, 1, 1, 1, 2, 3)),
    "run": _Texture(0.08, pace=0.7, doubling=0.1, moves=(1,)),
    "repeats": _Texture(0.06),
    "bass": _Texture(0.1, pace=4, doubling=0.6),
    "rest": _Texture(0.12),
}
_SCALES = np.array([[0, 2, 4, 5, 7, 9, 11], [0, 2, 3, 5, 7, 8, 11]])
_SEVENTH_CHORD = np.array([0, 2, 4, 6])  # in steps of the scale
_FOREIGN, _TURNING = 0.05, 0.2  # the chances of a key outside the harmony, and of a change of direction

_BEAT_SECONDS = 0.3, 1.1
_STEPS = 0.25, 1 / 3, 0.5, 1  # in beats
_TOUCHES = 0.4, 0.9, 1.05  # the share of its time that a key is held: staccato, plain and legato
_TOUCH_SPREAD = 0.85, 1.1
_PEDALLING = 0.0, 0.5, 0.9, 1.0  # the share of a piece's harmonies that have the pedal
_PEDAL_DOWN, _PEDAL_UP = 0.12, 0.01  # seconds after a harmony's start, and after its end

# In seconds.
_SHORTEST_STEP, _SHORTEST_EVENT, _SHORTEST_NOTE, _LONGEST_NOTE = 0.075, 0.06, 0.05, 4.5
_SPREAD = 0.007  # of a chord's onsets
_RESTRIKE = 0.07  # the least between two notes of one key
_HARMONY_MARGIN, _PIECE_MARGIN = 0.03, 0.1  # at their ends, in which nothing begins

# In MIDI velocity.
_FIRST_LEVELS, _LEVELS, _VELOCITIES = (40, 85), (32, 100), (15, 124)
_LEVEL_STEP, _ACCENT_SPREAD, _KEY_SPREAD = 7, 6, 7
_VOICING = 6  # by which the right hand is louder, and the left softer

# In MIDI pitch.
_LEFT_HAND, _RIGHT_HAND = (48, 7), (72, 8)  # mean and deviation
_THIRD_HAND = 28, 100


class _Hand(NamedTuple):
    centre: float
    weight: float
    texture: str
    step: float
    touch: float


def random_piece(seconds: float, random: Generator) -> Notes:
    """A :func:`random_performance` as it sounds, with the pedal applied."""
    notes = with_pedal(*random_performance(seconds, random))
    offsets = notes.offsets.minimum(notes.onsets + _LONGEST_NOTE).clamp(max=seconds)
    return Notes(notes.onsets, offsets, notes.pitches, notes.velocities)


def random_performance(seconds: float, random: Generator) -> tuple[Notes, torch.Tensor]:
    """Two or three hands of chords, arpeggios, melodies and runs over changing triads, and the pedal."""
    beat = float(np.exp(random.uniform(*np.log(_BEAT_SECONDS))))
    scale = _SCALES[random.integers(2)] + random.integers(12)
    pedalling = random.choice(_PEDALLING)
    level = random.uniform(*_FIRST_LEVELS)
    time = random.uniform(0, 0.5)
    rows: list[tuple[float, float, int, float]] = []
    pedal = [(0.0, 0.0)]
    while time < seconds:
        hands = _hands(beat, random)
        for _ in range(random.integers(1, 5)):
            length = beat * random.choice([1, 2, 2, 3, 4])
            chord = scale[(random.integers(len(scale)) + _SEVENTH_CHORD) % len(scale)]
            level = float(np.clip(level + random.normal(0, _LEVEL_STEP), *_LEVELS))
            for hand in hands:
                harmony = scale if hand.texture in ("melody", "run") else chord[: random.choice([3, 3, 4])]
                rows += _played(hand, harmony, time, length, level, random)
            if random.random() < pedalling:
                pedal += [(time + _PEDAL_DOWN, 127), (time + length + _PEDAL_UP, 0)]
            time += length
    rows = [row for row in rows if row[0] < seconds - _PIECE_MARGIN]
    notes = Notes.from_rows(sorted(rows, key=lambda row: (row[2], row[0])))
    same_key = notes.pitches.diff(prepend=torch.tensor([0])) == 0
    too_soon = same_key & (notes.onsets - notes.onsets.roll(1) < _RESTRIKE)
    return notes[~too_soon], as_rows(pedal)


def _hands(beat: float, random: Generator) -> list[_Hand]:
    centres = random.normal(*_LEFT_HAND), random.normal(*_RIGHT_HAND), random.uniform(*_THIRD_HAND)
    hands = []
    for centre, weight in zip(centres[: random.choice([2, 2, 3])], (-_VOICING, _VOICING, 0)):
        texture = str(random.choice(list(_TEXTURES), p=[texture.odds for texture in _TEXTURES.values()]))
        step = max(random.choice(_STEPS) * beat, _SHORTEST_STEP)
        hands.append(_Hand(centre, weight, texture, step, random.choice(_TOUCHES)))
    return hands


def _played(
    hand: _Hand, harmony: np.ndarray, time: float, length: float, level: float, random: Generator
) -> Iterator[tuple[float, float, int, float]]:
    """The notes of one hand in one harmony."""
    keyboard = range(LOWEST_KEY, LOWEST_KEY + KEYS)
    keys = np.array([key for key in keyboard if key % 12 in harmony % 12 or random.random() < _FOREIGN])
    for start, span, chord in _figure(hand, keys, length, random):
        accent = level + hand.weight + random.normal(0, _ACCENT_SPREAD)
        for key in chord:
            onset = max(time + start + random.normal(0, _SPREAD), 0)
            velocity = float(np.clip(accent + random.normal(0, _KEY_SPREAD), *_VELOCITIES))
            held = max(span * hand.touch * random.uniform(*_TOUCH_SPREAD), _SHORTEST_NOTE)
            yield onset, onset + held, key, velocity


def _figure(hand: _Hand, keys: np.ndarray, length: float, random: Generator) -> Iterator[tuple[float, float, set[int]]]:
    """Start, length and keys of each of its events."""
    texture = _TEXTURES[hand.texture]
    place = int(np.abs(keys - hand.centre - random.normal(0, 3)).argmin())
    direction = random.choice([-1, 1])
    doubled = random.random() < texture.doubling
    time = 0.0
    while time < length - _HARMONY_MARGIN and hand.texture != "rest":
        rhythm = random.choice([0.5, 1, 1, 2]) if hand.texture in ("melody", "chords") else 1
        span = min(max(hand.step * texture.pace * rhythm, _SHORTEST_EVENT), length - time)
        size = random.integers(2, 5) if hand.texture == "chords" else 1
        lowest = place - size // 2 - 2 * (hand.texture == "bass")
        chord = set(keys[np.clip(lowest + np.arange(size), 0, len(keys) - 1)].tolist())
        yield time, span, chord | {key - 12 for key in chord if doubled and key - 12 >= LOWEST_KEY}
        if random.random() < _TURNING:
            direction = -direction
        place = int(np.clip(place + direction * random.choice(texture.moves), 0, len(keys) - 1))
        time += span
