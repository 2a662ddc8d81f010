"""Render the phrase that ``torchbow demo`` fits, and write its score. Needs FluidSynth.

python training/demo_phrase.py /usr/share/sounds/sf2/FluidR3_GM.sf2
"""

import subprocess
import sys
import tempfile

import mido
import numpy as np
import soundfile

from torchbow.io.example import PHRASE

PITCHES = [62, 66, 69, 74, 73, 71, 69, 71, 67, 64, 66, 64, 62]
VALUES = [1, 0.5, 0.5, 1.5, 0.5, 0.5, 0.5, 1, 0.5, 0.5, 1, 1, 2]


def main(font):
    beats = np.r_[0, np.cumsum(VALUES)]
    slips = np.random.default_rng(2).normal(0, 0.025, len(beats))
    times = 0.25 + 0.55 * beats + 0.0008 * beats**3 + slips  # a ritardando, played a little unevenly
    events = [(0, mido.Message("program_change", program=40))]
    for pitch, start, stop in zip(PITCHES, times, times[1:]):
        events += [
            (start, mido.Message("note_on", note=pitch, velocity=100)),
            (stop - 0.03, mido.Message("note_off", note=pitch)),
        ]
    for time in np.arange(0, times[-1], 0.02):  # a swell towards the highest note
        events.append(
            (time, mido.Message("control_change", control=11, value=int(70 + 55 * np.exp(-(((time - 2.2) / 2) ** 2)))))
        )
    events.sort(key=lambda event: event[0])
    ticks = np.diff([round(1000 * time) for time, _ in events], prepend=0)
    track = mido.MidiTrack(message.copy(time=int(tick)) for (_, message), tick in zip(events, ticks))
    with tempfile.TemporaryDirectory() as folder:
        mido.MidiFile(ticks_per_beat=500, tracks=[track]).save(f"{folder}/in.mid")
        options = ["-niq", "-R0", "-C0", "-r32000", "-Ofloat", "-F", f"{folder}/out.wav"]
        subprocess.run(["fluidsynth", *options, font, f"{folder}/in.mid"], check=True)
        audio, rate = soundfile.read(f"{folder}/out.wav")
    audio = audio.mean(1)[: int((times[-1] + 0.5) * rate)]
    soundfile.write(PHRASE, 0.7 * audio / np.abs(audio).max(), rate, subtype="PCM_16")
    rows = [f"{start / 2},{stop / 2},{pitch}\n" for pitch, start, stop in zip(PITCHES, beats, beats[1:])]
    PHRASE.with_suffix(".csv").write_text("onset,offset,pitch\n" + "".join(rows))


if __name__ == "__main__":
    main(sys.argv[1])
