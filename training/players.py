"""The recipes of the shipped players.

python training/players.py --concert FOLDER --phrases FOLDER -o checkpoints
"""

import argparse
import shutil
import tempfile
from pathlib import Path

from torchbow import io
from torchbow.cli import main
from torchbow.expression.rendering.player.habits import adapted
from torchbow.expression.rendering.player.takes import observe

# The eighth movement and the opening of every other are left for measuring.
TAKES = "garner_bwv1002_mov6.mp3", "garner_bwv1002_mov7.mp3", "kim_bwv1003_mov3.opus", "kim_bwv1003_mov4.opus"
OPENING = 25  # seconds
OPTIONS = ["--model.start_from", "null", "--model.learning_rate", "0.004", "--trainer.max_epochs", "3"]


def string_player(concert, phrases):
    with tempfile.TemporaryDirectory() as scratch:
        (folder := Path(scratch, "takes")).mkdir()
        for path in (concert / name for name in TAKES):
            samples, rate = io.load_audio(path)
            io.save_audio(folder / f"{path.stem}.wav", samples[OPENING * rate :], rate)
            shutil.copy(path.with_suffix(".mxl"), folder)
        shutil.copy(phrases / "cello_phrase.flac", folder)
        options = ["--data.folder", str(folder), "--trainer.enable_progress_bar", "false", *OPTIONS]
        if main(["train", "--config", "player", "-o", f"{scratch}/run", *options]):
            raise SystemExit("training the string player failed")
        return io.load_player(f"{scratch}/run")


def wind_player(strings, phrases):
    """Both phrases were recorded all but dry."""
    recordings = (io.load_audio(phrases / f"{name}_phrase.flac") for name in ("sax", "trumpet"))
    return adapted(strings, [observe(*recording, None, None) for recording in recordings])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for option in ("--concert", "--phrases"):
        parser.add_argument(option, type=Path, required=True)
    parser.add_argument("-o", "--output", type=Path, required=True)
    arguments = parser.parse_args()
    strings = string_player(arguments.concert, arguments.phrases)
    io.save_player(arguments.output / "string_player.pt", strings)
    io.save_player(arguments.output / "wind_player.pt", wind_player(strings, arguments.phrases))
