import av
import numpy as np
import pytest
import soundfile

from torchbow.cli import main
from torchbow.io import FileError, load_audio

RATE, SECONDS = 48000, 3
TIME = np.arange(RATE * SECONDS) / RATE
SOUND = (
    0.3 * np.sin(2 * np.pi * 440 * TIME) + 0.2 * (TIME < 0.5) * np.random.default_rng(0).normal(size=len(TIME))
).astype("f")
ID3V1 = b"TAG" + bytes(125)
PICTURE = b"ID3\3\0\0\0\4\0\0" + bytes(1 << 16)


class Pipe:
    """An output in which the writer cannot go back to fill in the length."""

    def __init__(self):
        self.data = b""

    def write(self, data):
        self.data += data


def encoded(container, codec, *, sound=True, video=False, target=None, options=None):
    pipe = Pipe()
    with av.open(str(target) if target else pipe, "w", container, options) as output:
        streams = [output.add_stream(codec, RATE, layout="mono")] if sound else []
        if video:
            pictures = output.add_stream("mpeg4", 10, width=32, height=32)
            output.mux([*pictures.encode(av.VideoFrame(32, 32, "yuv420p")), *pictures.encode(None)])
        for stream in streams:
            frame = av.AudioFrame.from_ndarray(SOUND[None], "flt", "mono")
            frame.sample_rate, frame.pts = RATE, 0
            output.mux([*stream.encode(frame), *stream.encode(None)])
    return target.read_bytes() if target else pipe.data


def written(path, kind, subtype=None, rate=RATE):
    soundfile.write(path, SOUND[:: RATE // rate], rate, subtype, format=kind)
    return path.read_bytes()


def with_size(wav, size):
    at = wav.index(b"data") + 4
    return wav[:4] + (size + 36).to_bytes(4, "little") + wav[8:at] + size.to_bytes(4, "little") + wav[at + 4 :]


def headerless(mp3):
    return mp3[mp3.index(mp3[:2], 200) :]


FILES = {
    "webm": (1, lambda path: encoded("webm", "libopus")),
    "aac": (1, lambda path: encoded("adts", "aac")),
    "video": (1, lambda path: encoded("mp4", "aac", video=True, target=path)),
    "caf": (1, lambda path: encoded("caf", "alac", target=path)),
    "piped flac": (1, lambda path: encoded("flac", "flac")),
    "piped wav": (1, lambda path: encoded("wav", "pcm_s16le")),
    "mp3 without header": (1, lambda path: headerless(written(path, "MP3"))),
    "mp3 with cover": (1, lambda path: PICTURE + headerless(written(path, "MP3")) + ID3V1),
    "joined mp3": (2, lambda path: (PICTURE + written(path, "MP3") + ID3V1) * 2),
    "joined mp3 of two rates": (2, lambda path: written(path, "MP3") + written(path, "MP3", rate=24000)),
    "tagged ogg": (1, lambda path: written(path, "OGG") + ID3V1),
    "tagged flac": (1, lambda path: PICTURE + written(path, "FLAC") + ID3V1),
    "chained ogg": (2, lambda path: written(path, "OGG") + written(path, "OGG", rate=24000)),
    "wav of size 0": (1, lambda path: with_size(written(path, "WAV"), 0)),
    "wav of a stale size": (1, lambda path: with_size(written(path, "WAV", "PCM_24"), 3 * RATE)),
    "wav with tags": (1, lambda path: written(path, "WAV") + b"LIST" + (RATE).to_bytes(4, "little") + bytes(RATE)),
}


@pytest.mark.parametrize("name", FILES)
def test_the_sound_is_read_whole_without_any_program(tmp_path, monkeypatch, name):
    monkeypatch.setenv("PATH", "")
    copies, make = FILES[name]
    (path := tmp_path / "take.wav").write_bytes(make(path))
    samples, rate = load_audio(path)
    assert len(samples) / rate == pytest.approx(copies * SECONDS, abs=0.15)
    assert np.abs(np.fft.rfft(samples[-rate:])).argmax() == 440


def test_videos_without_sound_or_cut_short_say_so(tmp_path):
    encoded("mp4", None, sound=False, video=True, target=(path := tmp_path / "a.mp4"))
    with pytest.raises(FileError, match="no sound"):
        load_audio(path)
    for container, codec, options in (
        ("mp4", "aac", {}),
        ("mp4", "aac", {"movflags": "faststart"}),
        ("webm", "libopus", {}),
    ):
        whole = encoded(container, codec, target=path, options=options)
        path.write_bytes(whole[: len(whole) // 2])
        with pytest.raises(FileError, match="cut short"):
            load_audio(path)


def test_a_folder_takes_videos_and_names_what_it_passes_over(tmp_path, capsys):
    (folder := tmp_path / "takes").mkdir()
    encoded("mp4", "aac", video=True, target=folder / "a.mp4")
    written(folder / "a.wav", "WAV")
    written(folder / "b.take", "WAV")
    (folder / "notes.txt").write_text("slower")
    assert main(["onsets", str(folder), "-o", str(tmp_path / "out")]) == 0
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == ["a.csv", "a.mp4.csv"]
    said = capsys.readouterr().err
    assert "passed over" in said and "b.take" in said and "notes.txt" not in said
