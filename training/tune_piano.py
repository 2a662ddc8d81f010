"""Choose the shipped piano model's two thresholds and its confidence. No weight changes.

    python training/tune_piano.py run/model.pt --rendered pianos --recorded ENSTDkAm -o checkpoints/piano.pt

Both are folders of audio and MIDI pairs, whose pedal may lie beside them as NAME.pedal.csv (down,up).
The thresholds are chosen on the recorded ones, and the confidence on both.
What a piano is like, it learns from renderings alone.
"""

import argparse
import itertools
from pathlib import Path

import numpy as np

from torchbow import io
from torchbow.features.conditioning import conditioned
from torchbow.io.midi.files import load_pedalled
from torchbow.music.pedals import as_rows, with_pedal
from torchbow.synth.plain_piano import synthetic_piano
from torchbow.transcription.synthetic_data import random_piece

RATE, SECONDS = 16000, 30


def pairs(folder, count):
    for midi in sorted(folder.glob("*.mid"))[:count]:
        path = next(path for path in folder.glob(f"{midi.stem}.*") if path.suffix not in (".mid", ".csv"))
        audio = io.load_audio(path, sample_rate=RATE).samples[: SECONDS * RATE]
        keys, notes, _ = load_pedalled(midi)
        if (spans := midi.with_suffix(".pedal.csv")).exists():
            times = [float(time) for line in spans.read_text().split()[1:] for time in line.split(",")]
            notes = with_pedal(keys, as_rows(list(zip(times, itertools.cycle((127, 0))))))
        yield conditioned(audio, RATE), notes[notes.onsets < SECONDS]


def with_dry_ones(recordings):
    """Every fourth is a digital piano, without any room or noise."""
    random = np.random.default_rng(1)
    for place in range(0, 4 * len(recordings) // 3, 4):
        recordings.insert(place, conditioned(synthetic_piano(random_piece(15, random), 15, random), RATE))
    return recordings


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for name in ("model", "--rendered", "--recorded"):
        parser.add_argument(name, type=Path)
    parser.add_argument("-o", "--output", type=Path, required=True)
    args = parser.parse_args()
    model, rendered = io.load_model(args.model), list(pairs(args.rendered, 60))
    real, made = ([(model.rolls(a), notes) for a, notes in x] for x in (pairs(args.recorded, None), rendered[:12]))
    model.tune(real, worthwhile=0)
    model.calibrate(real + made)
    io.save_model(args.output, model.settled(with_dry_ones([audio for audio, _ in rendered])))
    print("onset and frame thresholds", model.settings.tolist(), "calibration", model.calibration.tolist())


if __name__ == "__main__":
    main()
