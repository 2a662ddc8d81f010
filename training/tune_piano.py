"""Choose the shipped piano model's two thresholds and its confidence. No weight changes.

    python training/tune_piano.py run/model.pt --rendered pianos --recorded ENSTDkAm -o checkpoints/piano.pt

The settings are chosen on both folders of audio and MIDI pairs. What a piano is like, it learns from the first alone.
"""

import argparse
from pathlib import Path

from torchbow import io
from torchbow.features.conditioning import conditioned

RATE, SECONDS = 16000, 30


def pairs(folder, count):
    for midi in sorted(folder.glob("*.mid"))[:count]:
        path = next(path for path in folder.glob(f"{midi.stem}.*") if path != midi)
        audio, notes = io.load_audio(path, sample_rate=RATE).samples[: SECONDS * RATE], io.load_score(midi).notes
        yield conditioned(audio, RATE), notes[notes.onsets < SECONDS]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for name in ("model", "--rendered", "--recorded"):
        parser.add_argument(name, type=Path)
    parser.add_argument("-o", "--output", type=Path, required=True)
    args = parser.parse_args()
    model, rendered = io.load_model(args.model), list(pairs(args.rendered, 60))
    model.tune([(model.rolls(audio), notes) for audio, notes in [*rendered[:12], *pairs(args.recorded, None)]])
    io.save_model(args.output, model.settled([audio for audio, _ in rendered]))
    print("onset and frame thresholds", model.settings.tolist(), "calibration", model.calibration.tolist())


if __name__ == "__main__":
    main()
