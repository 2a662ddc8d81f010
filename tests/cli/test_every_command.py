"""Every form of audio and of score, and every kind of bad file, on every command that takes it."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import soundfile
from sounds import cents, dominant_hz, hz, play

from torchbow import io
from torchbow.music import Notes

PITCHES, STARTS = np.array([60, 67, 64, 69, 62]), 0.3 + 0.35 * np.arange(5)
SCORE = Notes.from_rows((k / 2, (k + 1) / 2, pitch) for k, pitch in enumerate(PITCHES))
LINES = {
    "fit": "fit take --instrument viola --steps 1 -o out.pt",
    "onsets": "onsets take -o out.csv",
    "align": "align take score -o out.csv",
    "analyze": "analyze take score -o out",
    "retime": "retime take score -o out.wav",
    "pitch": "pitch take -o out.txt",
    "transcribe": "transcribe take -o out.mid",
    "accompany": "accompany score score --input take --bpm 171 -o out.mid",
    "render": "render score --stretch 0.7 -o out.wav",
}
HEARING, READING = ([name for name, line in LINES.items() if word in line] for word in ("take", "score"))
AUDIO = {
    "8 bits at 8 kHz": {"subtype": "PCM_U8", "rate": 8000, "gain": 4},
    "RF64 at 192 kHz, silence around": {"format": "RF64", "subtype": "PCM_32", "rate": 192000, "silence": 1.5},
    "six channels that cancel": {"format": "WAVEX", "subtype": "PCM_24", "channels": [1, -1] * 3},
    "faint float with an offset": {"subtype": "FLOAT", "gain": 1e-4, "offset": 1e-3},
    "FLAC at A 446": {"format": "FLAC", "rate": 48000, "tuning": 0.23},
    "AIFF at A 415": {"format": "AIFF", "tuning": -1.01},
    "Ogg": {"format": "OGG"},
    "MP3": {"format": "MP3", "rate": 44100},
    "M4A": {},
}


def write_take(rate=22050, gain=1, offset=0, channels=(1,), tuning=0, silence=0, format="WAV", subtype=None):
    audio = np.pad(play(np.c_[STARTS, STARTS + 0.33, PITCHES + tuning], rate=rate, attack=0.004), round(silence * rate))
    soundfile.write("take", np.outer(gain * audio + offset, channels), rate, subtype, format=format)


def check(run, name, tuning=0, silence=0, **_):
    """Run a command, and check that its output has the five notes."""
    run(LINES[name])
    starts = STARTS + silence - 0.3 * (name == "render")
    if name in ("fit", "retime", "render"):
        audio, rate = (
            (fit.render(), fit.sample_rate)
            if name == "fit" and (fit := io.load_fit("out.pt"))
            else io.load_audio("out.wav")
        )
        found = [
            dominant_hz(audio[round((t + 0.08) * rate) :][: rate // 6], rate, 100, 1.4 * f)
            for t, f in zip(starts, hz(PITCHES))
        ]
        assert np.abs(cents(found, hz(PITCHES + tuning))).max() < 20
    elif name == "pitch":
        lines = Path("out.txt").read_text().splitlines()
        assert [float(lines[round(100 * t) + 15].split()[1]) for t in starts] == pytest.approx(
            hz(PITCHES + tuning), rel=0.003
        )
    elif name in ("transcribe", "accompany"):
        notes = io.load_score("out.mid").notes
        heard = PITCHES + round(tuning) * (name == "transcribe")
        assert all(
            ((notes.pitches == pitch) & ((notes.onsets - t).abs() < 0.08)).any() for t, pitch in zip(starts, heard)
        )
    else:
        table = np.genfromtxt("out/notes.csv" if name == "analyze" else "out.csv", delimiter=",", names=True)
        assert table["onset"] == pytest.approx(starts, abs=0.04)


@pytest.fixture(autouse=True)
def clean_files(run):
    write_take()
    io.save_midi("score", SCORE)


@pytest.mark.parametrize("form", AUDIO)
@pytest.mark.parametrize("name", HEARING)
def test_every_form_of_audio(run, name, form):
    write_take(**AUDIO[form])
    if form == "M4A":
        if not shutil.which("ffmpeg"):
            pytest.skip("no ffmpeg")
        subprocess.run(["ffmpeg", "-v", "error", "-i", "take", "take.m4a"], check=True)
        Path("take.m4a").replace("take")
    check(run, name, **AUDIO[form])


def musicxml():
    notes = "".join(
        f"<note><pitch><step>{step}</step><octave>4</octave></pitch><duration>1</duration></note>\r\n"
        for step in "CGEAD"
    )
    parts = '<part-list><score-part id="P"><part-name>Alto à cordes</part-name></score-part></part-list>'
    measure = f'<measure number="1"><attributes><divisions>1</divisions></attributes>{notes}</measure>'
    declaration = '<?xml version="1.0" encoding="ISO-8859-1"?>'
    return f'{declaration}<score-partwise>{parts}<part id="P">{measure}</part></score-partwise>'


def spreadsheet():
    return "Étude\r\nPITCH;Onset;Offset\r\n" + "".join(
        f"{p};{a};{b}\r\n".replace(".", ",") for a, b, p, _ in SCORE.rows()
    )


@pytest.mark.parametrize(
    "content", [musicxml().encode("latin-1"), spreadsheet().encode("utf-16")], ids=["MusicXML", "CSV"]
)
@pytest.mark.parametrize("name", READING)
def test_every_form_of_score(run, name, content):
    Path("score").write_bytes(content)
    check(run, name)


SPOILED = {
    "missing": Path.unlink,
    "empty": lambda path: path.write_bytes(b""),
    "cut short": lambda path: path.write_bytes(path.read_bytes()[: path.stat().st_size // 2]),
    "something else": lambda path: path.write_bytes(bytes(range(256))),
    "NaN samples": lambda path: soundfile.write(path, [0.0, np.nan], 8000, "FLOAT", format="WAV"),
}


@pytest.mark.parametrize("how", SPOILED)
@pytest.mark.parametrize(("name", "file"), [(name, "take") for name in HEARING] + [(name, "score") for name in READING])
def test_a_bad_file_gets_one_line_with_its_name_and_a_cure(run, name, file, how):
    SPOILED[how](Path(file))
    said = run(LINES[name], 1)
    assert said.startswith(f"torchbow: error: {file}: ")
    assert (said.count("\n"), ";" in said) == (1, True)
    assert not list(Path().glob("out*"))


@pytest.mark.parametrize("name", HEARING)
@pytest.mark.parametrize(
    "samples",
    [np.zeros(8000), np.zeros(1), 0.1 * np.random.default_rng(0).normal(size=400)],
    ids=["silence", "one sample", "a click"],
)
def test_nothing_to_hear_is_no_error(run, name, samples):
    soundfile.write("take", samples, 8000, format="WAV")
    assert "wrote" in run(LINES[name])


@pytest.mark.parametrize("name", HEARING)
def test_a_folder_goes_through_despite_a_bad_file(run, name):
    Path("takes").mkdir()
    Path("take").rename("takes/b.wav")
    Path("takes/a.wav").write_text("not audio")
    assert "a.wav: is not audio" in run(LINES[name].replace("take", "takes").split(" -o")[0] + " -o results", 1)
    assert {path.stem for path in Path("results").iterdir()} == {"b"}
