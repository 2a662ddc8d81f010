"""The command on a recording, and live in real time through stand-in devices."""

import contextlib
import sys
import threading
import time
import types
from pathlib import Path

import mido
import numpy as np
import pytest
from sounds import play

from torchbow import io
from torchbow.music import Notes

TUNE, BASS = [72, 76, 79, 74, 77, 71], [48, 52, 55, 50, 53, 43]
ROWS = [(0.5 + 0.4 * k, 0.87 + 0.4 * k, pitch) for k, pitch in enumerate(TUNE)]
LINE = "accompany solo.mid part.mid --bpm 150 -o out.mid"


@pytest.fixture(autouse=True)
def scores(run):
    for name, pitches in (("solo.mid", TUNE), ("part.mid", BASS)):
        io.save_midi(name, Notes.from_rows((k / 2, (k + 1) / 2, pitch) for k, pitch in enumerate(pitches)))


class Port(contextlib.nullcontext):
    """A keyboard that plays the tune on time until ``fails`` is raised, and a synthesiser that keeps what it gets."""

    def __init__(self):
        super().__init__(self)
        self.start, self.waiting, self.received, self.fails = None, list(ROWS), [], None

    def iter_pending(self):
        self.start = self.start or time.perf_counter()
        now = time.perf_counter() - self.start
        if self.fails and now > 1.1:
            raise self.fails
        while self.waiting and self.waiting[0][0] <= now:
            yield mido.Message("note_on", note=self.waiting.pop(0)[2], velocity=70)

    def send(self, message):
        self.received.append(message)

    def reset(self):
        pass

    def keys(self, kind):
        return [message.note for message in self.received if message.type == kind]


class Microphone(contextlib.AbstractContextManager):
    latency, seconds = 0.0, 3.2

    def __init__(self, callback, samplerate, blocksize, **_):
        blocks = (
            play(ROWS, rate=samplerate, after=1).numpy()[: round(self.seconds * samplerate)].reshape(-1, blocksize, 1)
        )

        def feed():
            start = time.perf_counter()
            for k, block in enumerate(blocks, 1):
                time.sleep(max(start + k * blocksize / samplerate - time.perf_counter(), 0))
                callback(block)

        self.thread = threading.Thread(target=feed)
        self.thread.start()

    def __exit__(self, *_):
        self.thread.join()


@pytest.fixture
def port(monkeypatch):
    port = Port()
    for direction in ("input", "output"):
        monkeypatch.setattr(mido, f"get_{direction}_names", lambda: ["Stand-in 1"])
        monkeypatch.setattr(mido, f"open_{direction}", lambda name: port)
    devices = [{"name": "Stand-in microphone", "max_input_channels": 1}]
    monkeypatch.setitem(
        sys.modules, "sounddevice", types.SimpleNamespace(InputStream=Microphone, query_devices=lambda: devices)
    )
    return port


def test_a_recording_gives_midi_a_log_a_plot_and_a_mix(run):
    io.save_audio("take.wav", play(ROWS, rate=44100), 44100)
    run(f"{LINE} --input take.wav --log log.csv --plot plot.png --mix mix.wav")
    log = np.genfromtxt("log.csv", delimiter=",", names=True)
    assert log["beat"].tolist() == list(range(6))
    assert io.load_score("out.mid").notes.onsets.numpy() == pytest.approx(log["time"], abs=1e-3)
    assert log["time"] == pytest.approx([row[0] for row in ROWS], abs=0.06)
    assert io.load_audio("mix.wav").sample_rate == 44100
    assert Path("plot.png").stat().st_size > 5000


def test_a_soloist_who_never_starts_is_reported(run):
    io.save_audio("take.wav", 0 * play(ROWS), 16000)
    assert "only 0 of" in run(f"{LINE} --input take.wav --plot plot.png --mix mix.wav")


@pytest.mark.parametrize("source", ["--midi-in stand", "--microphone stand"])
def test_live_plays_the_part_in_order_and_in_tempo(run, port, source):
    run(f"{LINE} --input live {source}")
    assert port.keys("note_on") == port.keys("note_off") == BASS
    assert io.load_score("out.mid").notes.onsets.diff().median() == pytest.approx(0.4, abs=0.1)


@pytest.mark.parametrize(("trouble", "status"), [(KeyboardInterrupt, 130), (OSError("unplugged"), 1), (None, 1)])
def test_trouble_releases_the_keys_and_saves_what_was_played(run, port, monkeypatch, trouble, status):
    port.fails = trouble
    monkeypatch.setattr(Microphone, "seconds", 1.1)
    assert "what was played is in out.mid" in run(f"{LINE} --input live {'--midi-in stand' if trouble else ''}", status)
    assert port.keys("note_on") == port.keys("note_off") == io.load_score("out.mid").notes.pitches.tolist()
    assert 1 <= len(port.keys("note_on")) <= 3


def test_devices_are_listed(run, port):
    assert "--microphone: 'Stand-in microphone'\n--midi-in: 'Stand-in 1'" in run("accompany --list-devices")
    assert "'Stand-in 1'" in run(f"{LINE} --input live --midi-out organ", 1)
