"""Made-up piano music, for training without any recordings."""

from collections.abc import Iterator

import numpy as np
import torch

from torchbow.music.notes import Notes
from torchbow.music.rolls import KEYS, LOWEST_KEY, with_pedal

_SCALES = np.array([[0, 2, 4, 5, 7, 9, 11], [0, 2, 3, 5, 7, 8, 11]])
_TEXTURES = ("chords", "arpeggio", "melody", "run", "repeats", "bass", "rest")


def random_piece(seconds: float, random: np.random.Generator) -> Notes:
    """Two or three hands of chords, arpeggios, melodies and runs over changing triads, with the pedal applied."""
    beat = float(np.exp(random.uniform(np.log(0.3), np.log(1.1))))
    scale = _SCALES[random.integers(2)] + random.integers(12)
    pedalling = random.choice([0.0, 0.5, 0.9, 1.0])
    level = random.uniform(40, 85)
    time = random.uniform(0, 0.5)
    rows, pedal = [], [(0.0, 0.0)]
    while time < seconds:
        hands = [(random.normal(48, 7), -6), (random.normal(72, 8), 6), (random.uniform(28, 100), 0)][
            : random.choice([2, 2, 3])
        ]
        odds = [0.24, 0.2, 0.2, 0.08, 0.06, 0.1, 0.12]
        styles = [
            (random.choice(_TEXTURES, p=odds), random.choice([0.25, 1 / 3, 0.5, 1]), random.choice([0.4, 0.9, 1.05]))
            for _ in hands
        ]
        for _ in range(random.integers(1, 5)):
            length = beat * random.choice([1, 2, 2, 3, 4])
            triad = scale[(random.integers(7) + np.array([0, 2, 4, 6])) % 7]
            level = float(np.clip(level + random.normal(0, 7), 32, 100))
            for (centre, weight), (texture, step, touch) in zip(hands, styles):
                pool = triad[: random.choice([3, 3, 4])] if texture not in ("melody", "run") else scale
                keys = np.array(
                    [
                        key
                        for key in range(LOWEST_KEY, LOWEST_KEY + KEYS)
                        if key % 12 in pool % 12 or random.random() < 0.05
                    ]
                )
                for start, span, chord in _figure(texture, keys, centre, length, max(step * beat, 0.075), random):
                    accent = level + weight + random.normal(0, 6)
                    for key in chord:
                        onset = max(time + start + random.normal(0, 0.007), 0)
                        velocity = float(np.clip(accent + random.normal(0, 7), 15, 124))
                        rows.append((onset, onset + max(span * touch * random.uniform(0.85, 1.1), 0.05), key, velocity))
            if random.random() < pedalling:
                pedal += [(time + 0.12, 127), (time + length + 0.01, 0)]
            time += length
    notes = Notes.from_rows(sorted((row for row in rows if row[0] < seconds - 0.1), key=lambda row: (row[2], row[0])))
    twice = (notes.pitches.diff(prepend=torch.tensor([0])) == 0) & (notes.onsets - notes.onsets.roll(1) < 0.07)
    notes = with_pedal(notes[~twice], torch.tensor(pedal, dtype=torch.float64))
    return Notes(
        notes.onsets, notes.offsets.minimum(notes.onsets + 4.5).clamp(max=seconds), notes.pitches, notes.velocities
    )


def _figure(
    texture: str, keys: np.ndarray, centre: float, length: float, step: float, random: np.random.Generator
) -> Iterator[tuple[float, float, set[int]]]:
    """Start, length and keys of each event of one hand in one harmony."""
    place = int(np.abs(keys - centre - random.normal(0, 3)).argmin())
    direction = random.choice([-1, 1])
    step *= {"chords": 2, "bass": 4, "melody": 2, "run": 0.7}.get(texture, 1)
    time = 0.0
    doubled = random.random() < {"bass": 0.6, "melody": 0.3, "run": 0.1}.get(texture, 0.05)
    while time < length - 0.03 and texture != "rest":
        span = min(
            max(step * (random.choice([0.5, 1, 1, 2]) if texture in ("melody", "chords") else 1), 0.06), length - time
        )
        size = random.integers(2, 5) if texture == "chords" else 1
        chord = set(
            keys[np.clip(place + np.arange(size) - size // 2 - 2 * (texture == "bass"), 0, len(keys) - 1)].tolist()
        )
        yield time, span, chord | {key - 12 for key in chord if doubled and key - 12 >= LOWEST_KEY}
        direction *= -1 if random.random() < 0.2 else 1
        moves = {"arpeggio": [1, 1, 2], "melody": [0, 1, 1, 1, 2, 3], "run": [1], "chords": [0, 0, 1]}.get(texture, [0])
        place = int(np.clip(place + direction * random.choice(moves), 0, len(keys) - 1))
        time = time + span
