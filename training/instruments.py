"""The recipes of the shipped instruments.

python training/instruments.py --notes FOLDER --phrases FOLDER --concert FOLDER --font FILE -o checkpoints [NAME ...]
"""

import argparse
import subprocess
import tempfile
from pathlib import Path

import mido
import torch

from torchbow import expression, io, synth
from torchbow.cli import main

PROGRAMS = {"viola": (41, range(48, 85)), "clarinet": (71, range(50, 92))}  # of General MIDI, and their pitches
VELOCITIES, SECONDS, REST = (50, 105), 1.2, 0.4
FONT_LOUD_DB = -20.0  # a font's own level is arbitrary
SOFT_SAXOPHONE_DB = -10  # its soft notes come as loud as its loud ones
# Most of the violin's notes are quick, so its vibrato is that of the others in one take. The cello's are all straight.
VIBRATO_TAKE, CELLO_VIBRATO = "*mov7*", (5.5, 0.15)
# A font's looped samples hold too still, so these take the fluctuation of a relative that was really recorded.
RELATIVES = {"viola": "violin", "clarinet": "saxophone"}
# Single notes are recorded dry, and nobody is heard that way: decay in seconds and level in dB of a small room.
STUDIO = {"decay": torch.tensor([0.7, 0.7, 0.65, 0.6, 0.6, 0.5, 0.4, 0.3]), "level_db": -8.0}


def font_notes(font, name, folder):
    program, pitches = PROGRAMS[name]
    for velocity in VELOCITIES:
        track = mido.MidiTrack([mido.Message("program_change", program=program)])
        for pitch in pitches:
            track.append(mido.Message("note_on", note=pitch, velocity=velocity, time=round(1000 * REST)))
            track.append(mido.Message("note_off", note=pitch, time=round(1000 * SECONDS)))
        mido.MidiFile(ticks_per_beat=500, tracks=[track]).save(folder / "notes.mid")
        options = ["-niq", "-R0", "-C0", "-r44100", "-Ofloat", "-F", folder / f"{name}_{velocity}.wav"]
        subprocess.run(["fluidsynth", *options, font, folder / "notes.mid"], check=True)


def gather(name, sources, folder):
    """What an instrument learns from, at true levels."""
    if name in PROGRAMS:
        return font_notes(sources.font.resolve(strict=True), name, folder)
    found = {
        "violin": sources.concert.glob("garner_bwv1002_mov[67].mp3"),
        "cello": [*sources.notes.glob("cello_*"), *sources.phrases.glob("cello_*")],
        "flute": sources.notes.glob("flute_*"),
        "saxophone": [*sources.notes.glob("saxophone_*"), *sources.phrases.glob("sax_*")],
    }
    for path in found[name]:
        samples, rate = io.load_audio(path)
        gain_db = SOFT_SAXOPHONE_DB if path.match("saxophone_*_p_*") else 0
        io.save_audio(folder / f"{name}_{path.stem}.wav", samples * 10 ** (gain_db / 20), rate)


def vibrato_in(path):
    """The median rate and depth of the notes that have any."""
    details = expression.analyze(*io.load_audio(path)).details
    swinging = details.vibrato_depth > 0
    return torch.stack([details.vibrato_rate[swinging].median(), details.vibrato_depth[swinging].median() / 100])


def remove_attack_peaks(instrument):
    """A median over three bands. Staccatos of few pitches teach an attack whose noise rings at those pitches."""
    levels = instrument.attack_noise_db.data
    levels[1:-1] = levels.unfold(0, 3, 1).median(-1).values


def make(name, sources):
    with tempfile.TemporaryDirectory() as scratch:
        (folder := Path(scratch, "takes")).mkdir()
        gather(name, sources, folder)
        options = ["--data.folder", str(folder), "--trainer.enable_progress_bar", "false"]
        if main(["train", "--config", name, "-o", f"{scratch}/run", *options]):
            raise SystemExit(f"training the {name} failed")
        instrument = io.load_instrument(f"{scratch}/run")
        if name == "violin":
            instrument.vibrato.copy_(vibrato_in(min(folder.glob(VIBRATO_TAKE))))
    if name == "cello":
        instrument.vibrato.copy_(torch.tensor(CELLO_VIBRATO))
        remove_attack_peaks(instrument)
    if name in RELATIVES:
        relative = io.load_instrument(sources.output / f"{RELATIVES[name]}.pt").fluctuation
        instrument.fluctuation.log_deviation.data = relative.log_deviation.data
        instrument.fluctuation.slopes.data = relative.slopes.data
        instrument.loud_db.fill_(FONT_LOUD_DB)
    if instrument.room is None and name != "flute":
        instrument = instrument.in_room(synth.Room(instrument.sample_rate, **STUDIO))
    io.save_instrument(sources.output / f"{name}.pt", instrument)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=["violin", "cello", "flute", "saxophone", "viola", "clarinet"])
    for option in ("--notes", "--phrases", "--concert", "--font"):
        parser.add_argument(option, type=Path, required=True)
    parser.add_argument("-o", "--output", type=Path, required=True)
    arguments = parser.parse_args()
    for name in arguments.names:
        make(name, arguments)
