import numpy as np
import pytest
import torch
from sounds import RATE, cents, hz, play, tone

from torchbow.alignment import OnsetStrength
from torchbow.features.frames import loud_level
from torchbow.hearing import LOWEST_PITCH, Ear, EarStream, export_onnx, offline
from torchbow.hearing.legacy_onset_net import LegacyOnsetNet
from torchbow.hearing.network import Spectra
from torchbow.pitch import PitchStream, track_pitch, track_voices

PHRASE = play([(0.2, 0.6, 60), (0.6, 1.0, 67), (0.6, 1.3, 76)]).float()
LEVELLED = PHRASE * 0.1 / loud_level(PHRASE, RATE)


def pushed(stream, audio, sizes):
    """Everything that a stream returns, and the longest that a frame had to wait."""
    parts, longest, count, heard = [], 0, 0, 0
    for block in audio.tensor_split(np.cumsum(sizes).tolist()):
        parts.append(stream.push(block))
        count, heard = count + len(parts[-1][0]), heard + len(block)
        longest = max(longest, heard / RATE - count / 100)
    return [torch.cat(column) for column in zip(*parts)], longest


def test_the_ear_names_what_sounds_and_begins():
    sounding, starting, onset = Ear(RATE)(PHRASE)
    assert [(LOWEST_PITCH + (sounding[k] > 0).nonzero()[:, 0]).tolist() for k in (5, 40, 80)] == [[], [60], [67, 76]]
    assert starting[:, 60 - LOWEST_PITCH].argmax() == pytest.approx(20, abs=2)
    assert onset[58:63].max() > 0 > onset[30:50].max()


def test_a_stream_in_any_blocks_equals_the_whole():
    sizes = np.random.default_rng(0).integers(0, 900, 40)
    stream = EarStream(quick=False, level=0.1)
    streamed, longest = pushed(stream, LEVELLED, sizes)
    assert longest <= stream.delay + 1e-9 and stream.delay == 0.16
    for ours, theirs in zip(streamed, Ear(RATE)(PHRASE)):
        assert torch.allclose(ours, theirs[: len(ours)], atol=2e-3)


def test_chunks_join_up(monkeypatch):
    at_once = offline.run_ear(LEVELLED)
    monkeypatch.setattr(offline, "_CHUNK_STEPS", 7)
    assert torch.allclose(offline.run_ear(LEVELLED).sounding, at_once.sounding, atol=2e-3)


@pytest.mark.parametrize("gain", [1, 1e-3])
def test_pitch_streams_within_its_delay(gain):
    stream = PitchStream()
    audio = torch.cat([torch.zeros(RATE // 5), gain * tone(64.2, 1, vibrato=0.2)])
    (times, f0_hz, voiced), longest = pushed(stream, audio, [160] * 119)
    true = hz(64.2 + 0.2 * np.sin(2 * np.pi * 5.5 * (times.numpy() - 0.2)))
    assert longest <= stream.delay + 1e-9 and stream.delay == 0.04
    assert voiced[25:].all() and not voiced[:17].any()
    assert np.abs(cents(f0_hz, true)[25:]).max() < 5


def test_the_violin_is_heard_up_to_a7():
    assert track_pitch(tone(105, 0.5), RATE).f0_hz[25] == pytest.approx(3520, rel=0.003)
    assert track_voices(tone(105, 0.5), RATE).f0_hz[25].tolist() == pytest.approx([3520], rel=0.003)


@pytest.mark.parametrize("mains", [50, 60])
def test_hum_has_no_pitch_and_a_cut_note_keeps_its_own(mains):
    note = tone(69, 1, vibrato=0.2)[: RATE * 3 // 4 + 7]
    audio = torch.cat([torch.zeros(RATE), note])
    hum = sum(torch.sin(2 * torch.pi * mains * k * torch.arange(len(audio)) / RATE) / k for k in (1, 2, 3, 5))
    track = track_pitch(audio + hum * note.std() / hum.std() * 10 ** (-35 / 20), RATE)
    assert not track.voiced[:97].any()
    assert track.f0_hz[105:].numpy() == pytest.approx(440, rel=0.03)


@pytest.mark.filterwarnings("ignore")
def test_onnx_gives_the_same_at_another_length(tmp_path):
    runtime = pytest.importorskip("onnxruntime")
    export_onnx(tmp_path / "ear.onnx")
    found = runtime.InferenceSession(tmp_path / "ear.onnx").run(None, {"audio": LEVELLED[None].numpy()})
    for ours, theirs in zip(Ear(RATE)(PHRASE[None]), found):
        assert theirs == pytest.approx(ours.numpy(), abs=0.05)


def test_a_state_of_the_former_network_still_loads():
    former = LegacyOnsetNet()
    model = torch.nn.Sequential(OnsetStrength(RATE))
    model.load_state_dict({f"0.net.{name}": value for name, value in former.state_dict().items()})
    assert torch.allclose(model(PHRASE), former(PHRASE).onset.sigmoid())
    model.load_state_dict(torch.nn.Sequential(OnsetStrength(RATE)).state_dict())
    assert torch.equal(model(PHRASE), OnsetStrength(RATE)(PHRASE))


def test_a_quick_stream_equals_the_quick_answer_of_the_network():
    expected = offline.run_ear(LEVELLED, quick=True)
    streamed, _ = pushed(EarStream(level=0.1, tuning=expected.tuning), LEVELLED, [320] * 30)
    for ours, theirs in zip(streamed, expected):
        assert torch.allclose(ours, theirs[: len(ours)], atol=2e-3)


@pytest.mark.parametrize("tuning", [-0.4, 0.0, 0.25])
def test_a_stream_finds_the_tuning_however_it_is_cut(tuning):
    audio = play([(0.1, 0.6, 60 + tuning), (0.6, 1.2, 67 + tuning)]).float()
    streams = EarStream(tuning=None), EarStream(tuning=None)
    at_once, in_blocks = (pushed(stream, audio, sizes)[0] for stream, sizes in zip(streams, ([0], [200] * 90)))
    assert [stream.tuning for stream in streams] == pytest.approx([tuning] * 2, abs=0.06)
    assert offline.run_ear(audio).tuning == pytest.approx(tuning, abs=0.02)
    assert torch.allclose(at_once[0], in_blocks[0], atol=1e-3)


@pytest.mark.parametrize("tuning", [-1.0, -0.5, 0.0, 0.31, 0.5])
def test_the_blocks_of_the_filter_bank_leave_out_only_zeros(tuning):
    spectra = Spectra(tuning)
    for filters in (spectra.long_filters, spectra.short_filters):
        assert torch.equal(spectra._filtered(torch.eye(len(filters)), filters), filters)
