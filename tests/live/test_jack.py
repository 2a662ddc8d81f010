"""The live path through PortAudio and RtMidi, on a JACK server without hardware: a recording in, and what comes out."""

import os
import subprocess
import sys
import time

import numpy as np
import pytest
from sounds import play

from torchbow import io
from torchbow.alignment import align
from torchbow.music import Notes, Score

TUNE, BASS = [72, 76, 79, 74, 77, 71, 75, 78, 73, 80, 74, 72], [48, 52, 55, 50, 53, 43, 47, 54, 45, 56, 50, 48]
ROWS = np.array([(0.5 + 0.6 * k, 1.07 + 0.6 * k, pitch) for k, pitch in enumerate(TUNE)])
TOGETHER = 0.2  # seconds: a third of a note, since the machine may be busy
NOTE_ON = 0x90


class Stage:
    """A JACK client that plays the soloist, and keeps the sound and the keys that come back."""

    def __init__(self, client):
        self.rate, self.sample, self.playing = client.samplerate, 0, False
        self.solo, self.heard, self.keys = play(ROWS, rate=self.rate, after=30).numpy(), [], []
        self.out, self.back = client.outports.register("violin"), client.inports.register("room")
        self.midi = client.midi_inports.register("piano")
        client.set_process_callback(self.process)

    def process(self, count):
        self.out.get_array()[:] = 0
        if self.playing and self.sample + count < len(self.solo):
            self.out.get_array()[:] = self.solo[self.sample : self.sample + count]
            self.heard.append(self.back.get_array().copy())
            events = ((offset, bytes(data)) for offset, data in self.midi.incoming_midi_events())
            self.keys += [((self.sample + at) / self.rate, data[1]) for at, data in events if data[0] == NOTE_ON]
            self.sample += count


@pytest.fixture
def stage():
    pytest.importorskip("rtmidi")
    try:
        import jack

        client = jack.Client("stage", no_start_server=True)
    except Exception:
        if os.environ.get("TORCHBOW_JACK"):
            raise
        pytest.skip("no JACK server is running; start one with jackd -d dummy")
    found = Stage(client)
    with client:
        yield found


def accompany(stage, folder, *options):
    for name, pitches in (("solo.mid", TUNE), ("part.mid", BASS)):
        io.save_midi(folder / name, Notes.from_rows((k / 2, (k + 1) / 2, pitch) for k, pitch in enumerate(pitches)))
    line = "accompany solo.mid part.mid --bpm 100 --input live --microphone stage -o out.mid"
    command = [sys.executable, "-c", "import sys, torchbow.cli; sys.exit(torchbow.cli.main())", *line.split(), *options]
    environment = {**os.environ, "MIDO_BACKEND": "mido.backends.rtmidi/UNIX_JACK"}
    with subprocess.Popen(command, cwd=folder, env=environment, stderr=subprocess.PIPE, text=True) as process:
        try:
            said = []
            while not said or "listening" not in said[-1]:
                said.append(process.stderr.readline())
                assert said[-1], said
            stage.playing = True
            assert process.wait(30) == 0, process.stderr.read()
            time.sleep(0.3)
        finally:
            process.kill()


def test_the_part_comes_out_of_the_loudspeaker_with_the_soloist(stage, tmp_path):
    accompany(stage, tmp_path, "--speaker", "stage")
    part = Score.from_notes(Notes.from_rows(np.c_[ROWS[:, :2], BASS]))
    onsets = align(np.concatenate(stage.heard), stage.rate, part).notes.onsets.numpy()
    print("late by", onsets - ROWS[:, 0])
    assert np.median(np.nan_to_num(np.abs(onsets - ROWS[:, 0]), nan=1)) < TOGETHER


def test_the_part_comes_out_of_a_midi_port_with_the_soloist(stage, tmp_path):
    accompany(stage, tmp_path, "--midi-out", "stage")
    times, pitches = np.transpose(stage.keys)
    errors = [np.abs(times[pitches == pitch] - onset).min(initial=1) for onset, pitch in zip(ROWS[:, 0], BASS)]
    print("apart by", np.round(errors, 3))
    assert np.median(errors) < TOGETHER
