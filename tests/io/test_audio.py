import numpy as np
import pytest
import soundfile
import torch
from sounds import dominant_hz, level_db, tone

from torchbow.io import FileError, load_audio, save_audio

FORMS = [
    *[("WAV", subtype, 44100) for subtype in ("PCM_U8", "PCM_16", "PCM_24", "PCM_32", "FLOAT")],
    ("WAV", "DOUBLE", 8000),
    ("WAVEX", "PCM_24", 192000),
    ("RF64", "PCM_16", 96000),
    ("FLAC", "PCM_24", 22050),
    ("AIFF", "PCM_16", 48000),
    ("OGG", "VORBIS", 44100),
    ("MP3", "MPEG_LAYER_III", 44100),
]


def assert_is_the_tone(path):
    samples, _ = load_audio(path, sample_rate=16000)
    assert len(samples) == pytest.approx(16000, abs=500)
    assert dominant_hz(samples) == pytest.approx(220, abs=0.1)
    assert level_db(samples) == pytest.approx(level_db(tone(57, 1)), abs=0.5)


@pytest.mark.parametrize(("kind", "subtype", "rate"), FORMS)
def test_every_form_gives_the_same_sound(tmp_path, kind, subtype, rate):
    soundfile.write(tmp_path / "take", tone(57, 1, rate=rate).numpy(), rate, subtype, format=kind)
    assert_is_the_tone(tmp_path / "take")


@pytest.mark.parametrize("signs", [(1, 1), (1, -1), (1, -1, 1, -1, -1, 1)])
def test_channels_never_cancel(tmp_path, signs):
    soundfile.write(tmp_path / "a.wav", np.outer(tone(57, 1), signs), 16000)
    assert_is_the_tone(tmp_path / "a.wav")
    assert load_audio(tmp_path / "a.wav", mono=False).samples.shape == (len(signs), 16000)


@pytest.mark.parametrize("kind", ["WAV", "RF64", "FLAC", "AIFF", "OGG", "MP3"])
def test_a_file_cut_short_is_refused(tmp_path, kind):
    path = tmp_path / "take"
    soundfile.write(path, 0.1 * np.random.default_rng(0).normal(size=200000), 44100, format=kind)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(FileError, match="cut short"):
        load_audio(path)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda path: None, "no such file"),
        (lambda path: path.touch(), "is empty"),
        (lambda path: path.mkdir(), "is a folder"),
        (lambda path: path.write_text("onset,offset,pitch\n"), "not audio"),
        (lambda path: soundfile.write(path, np.zeros(0), 8000), "no samples"),
        (lambda path: soundfile.write(path, [0, np.nan], 8000, "FLOAT"), "NaN"),
        (lambda path: soundfile.write(path, np.zeros(80000), 8000), "over the limit"),
    ],
)
def test_bad_files_get_their_name_and_cause(tmp_path, make, cause):
    make(tmp_path / "bad.wav")
    with pytest.raises(FileError, match=rf"bad\.wav: .*{cause}"):
        load_audio(tmp_path / "bad.wav", longest=5)


def test_loud_audio_is_not_clipped(tmp_path):
    loud = 20 * tone(57, 0.1)
    save_audio(tmp_path / "a.wav", loud, 16000)
    assert torch.equal(load_audio(tmp_path / "a.wav").samples, loud)
    with pytest.warns(UserWarning, match="turned down"):
        save_audio(tmp_path / "a.flac", loud, 16000)
    assert torch.allclose(load_audio(tmp_path / "a.flac").samples, 0.99 * loud / loud.abs().max(), atol=1e-5)


def test_a_failed_write_leaves_the_old_file_and_no_litter(tmp_path):
    (tmp_path / "a.mp3").write_text("old")
    with pytest.raises(FileError):
        save_audio(tmp_path / "a.mp3", torch.zeros(100), 192000)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
