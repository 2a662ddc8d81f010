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
from engraving import document, note
from sounds import play

from torchbow import io
from torchbow.music import Notes, hz_to_midi
from torchbow.pitch import track_pitch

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


class Card:
    """An input that has the tune on its second channel at 44.1 kHz, or an output that keeps what it gets."""

    latency, seconds, block, overflows, played = 0.01, 3.6, 441, False, None

    def __init__(self, callback, samplerate, channels, device, **_):
        sound = play(ROWS, rate=int(samplerate), after=1).numpy()[: round(self.seconds * samplerate)]
        self.blocks = np.stack([0 * sound, sound], -1)[:, :channels].reshape(-1, self.block, channels).astype("f")
        self.thread, self.open = threading.Thread(target=self.run, args=(callback, samplerate)), True
        self.start = self.thread.start
        if device == 2:
            Card.played = self.blocks = np.zeros((3000, self.block, channels), "f")

    def run(self, callback, rate):
        start, times = (
            time.perf_counter(),
            types.SimpleNamespace(inputBufferAdcTime=0, outputBufferDacTime=0, currentTime=0),
        )
        status = types.SimpleNamespace(input_overflow=self.overflows, output_underflow=False)
        for k, block in enumerate(self.blocks, 1):
            time.sleep(max(start + k * self.block / rate - time.perf_counter(), 0))
            if not self.open:
                break
            callback(block, self.block, times, status)

    def close(self):
        self.open = False
        self.thread.join()


@pytest.fixture
def slow_motion(monkeypatch):
    """The clock runs at half its speed, so that a busy machine keeps up with it."""
    clock, sleep = time.perf_counter, time.sleep
    monkeypatch.setattr(time, "perf_counter", lambda: clock() / 2)
    monkeypatch.setattr(time, "sleep", lambda seconds: sleep(2 * seconds))


@pytest.fixture
def port(monkeypatch):
    port = Port()
    for direction in ("input", "output"):
        monkeypatch.setattr(mido, f"get_{direction}_names", lambda: ["Stand-in 1"])
        monkeypatch.setattr(mido, f"open_{direction}", lambda name: port)
    cards = [("Stand-in", 0, 2, 0), ("Stand-in", 1, 2, 0), ("Speakers", 0, 0, 2)]
    fields = "name", "hostapi", "max_input_channels", "max_output_channels"
    module = types.SimpleNamespace(
        InputStream=Card,
        OutputStream=Card,
        PortAudioError=ZeroDivisionError,
        default=types.SimpleNamespace(device=(0, 2)),
        query_hostapis=lambda: [{"name": "MME"}, {"name": "WASAPI"}],
        query_devices=lambda: [dict(zip(fields, card), default_samplerate=44100.0) for card in cards],
    )
    monkeypatch.setitem(sys.modules, "sounddevice", module)
    return port


def test_a_recording_gives_midi_a_log_a_plot_and_a_mix(run):
    io.save_audio("take.wav", play(ROWS, rate=44100), 44100)
    run(f"{LINE} --input take.wav --log log.csv --plot plot.png --mix mix.wav")
    log = np.genfromtxt("log.csv", delimiter=",", names=True)
    assert log["beat"].tolist() == list(range(6))
    assert io.load_score("out.mid").notes.onsets.numpy() == pytest.approx(log["time"], abs=1e-3)
    assert log["time"] == pytest.approx([row[0] for row in ROWS], abs=0.07)  # the first must be heard first
    assert io.load_audio("mix.wav").sample_rate == 44100
    assert Path("plot.png").stat().st_size > 5000


def test_a_soloist_who_never_starts_is_reported(run):
    io.save_audio("take.wav", 0 * play(ROWS), 16000)
    assert "only 0 of" in run(f"{LINE} --input take.wav --plot plot.png --mix mix.wav")


@pytest.mark.parametrize("source", ["--midi-in stand", "--microphone 1 --channel 2"])
def test_live_plays_the_part_in_order_and_in_tempo(run, port, slow_motion, source):
    run(f"{LINE} --input live --midi-out 0 {source}")
    assert port.keys("note_on") == port.keys("note_off") == BASS
    assert io.load_score("out.mid").notes.onsets.diff().median() == pytest.approx(0.4, abs=0.1)


@pytest.mark.parametrize(("trouble", "status"), [(KeyboardInterrupt, 130), (OSError("unplugged"), 1), (None, 1)])
def test_trouble_releases_the_keys_and_saves_what_was_played(run, port, slow_motion, monkeypatch, trouble, status):
    port.fails = trouble
    monkeypatch.setattr(Card, "seconds", 1.1)
    assert "what was played is in out.mid" in run(
        f"{LINE} --input live --midi-out 0 {'--midi-in stand' if trouble else '--channel 2'}", status
    )
    assert port.keys("note_on") == port.keys("note_off") == io.load_score("out.mid").notes.pitches.tolist()
    assert 1 <= len(port.keys("note_on")) <= 3


def test_it_sounds_by_itself_and_reports_overflows(run, port, slow_motion, monkeypatch):
    monkeypatch.setattr(Card, "overflows", True)
    assert "overflowed" in run(f"{LINE} --input live --channel 2")
    assert [round(pitch) for pitch in hz_to_midi(peaks_after_onsets(Card.played[..., 0].ravel())).tolist()] == BASS


def peaks_after_onsets(sound):
    """The pitch in the middle of each note that was saved, from the first sound on."""
    onsets, track = io.load_score("out.mid").notes.onsets, track_pitch(sound[np.flatnonzero(sound)[0] :], 44100)
    return track.f0_hz[(100 * (onsets - onsets[0]) + 15).long()]


def test_devices_are_listed_and_their_faults_named(run, port):
    assert "--microphone: 0 'Stand-in (MME)', 1 'Stand-in (WASAPI)'\n--midi-in: 0 'Stand-in 1'" in run(
        "accompany --list-devices"
    )
    assert "'Stand-in 1'" in run(f"{LINE} --input live --midi-out organ", 1)
    assert "by its number" in run(f"{LINE} --input live --microphone Stand-in", 1)
    assert "--channel from 1 to 2" in run(f"{LINE} --input live --channel 3", 1)
    sys.modules["sounddevice"].InputStream = lambda **_: 1 / 0
    assert "input cannot be opened" in run(f"{LINE} --input live --midi-out 0", 1)


def test_one_score_from_a_bar_with_a_rehearsal(run):
    violin, piano = ([note(pitch, 2) + note(pitch + 2, 2) for pitch in pitches] for pitches in (TUNE, BASS))
    Path("duo.xml").write_text(document(violin, piano))
    times = np.cumsum([1, *[0.5, 0.9] * 6])
    rows = np.c_[times[:-1], times[1:], np.repeat(TUNE, 2) + [0, 2] * 6]
    io.save_midi("earlier.mid", Notes.from_rows(rows))
    io.save_midi("take.mid", Notes.from_rows(rows[4:]))
    run(f"accompany duo.xml --part violin --from 3 {'--rehearsal earlier.mid ' * 2} --input take.mid -o out.mid")
    played = io.load_score("out.mid").notes
    assert played.pitches[::2].tolist() == BASS[2:]
    assert played.onsets.numpy() == pytest.approx(times[4:-1], abs=0.05)
    assert "no bar 9" in run("accompany duo.xml --part violin --from 9 --input take.mid -o out.mid", 1)
