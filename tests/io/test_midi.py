import random
import struct

import pretty_midi
import pytest
import torch

from torchbow import accompaniment, alignment, expression
from torchbow.io import FileError, load_score
from torchbow.music import Notes

END = b"\0\xff\x2f\0"
TUNE = b"\0\x90\x45\x40\x60\x45\0\0\x47\x40\x60\x47\0"  # A4 and B4, a beat each, in running status


def track(events, extra=0):
    return b"MTrk" + struct.pack(">I", len(events) + len(END) + extra) + events + END


def song(*chunks, kind=1, count=1):
    return b"MThd" + struct.pack(">IHHH", 6, kind, count, 96) + b"".join(chunks)


def events(*timed):
    """From (tick, status, first, second), with gaps under 128 ticks."""
    return b"".join(bytes([now[0] - before[0], *now[1:]]) for before, now in zip([(0,), *timed], timed))


@pytest.fixture
def load(tmp_path):
    def loaded(data, **options):
        (tmp_path / "a.mid").write_bytes(data)
        return load_score(tmp_path / "a.mid", **options)

    return loaded


def ticks(score):
    return list(zip(*((x * 96).round().tolist() for x in (score.beats, score.end_beats)), score.notes.pitches.tolist()))


@pytest.mark.filterwarnings("ignore:the MIDI file announces")
@pytest.mark.parametrize(
    "data",
    [
        song(track(b"\0\xff\x59\2\x08\0" + TUNE)),
        song(b"XFIH\0\0\0\4MTrk", track(TUNE)),
        song(track(TUNE, 3)),
        song(track(b"", -2), track(TUNE, -5), count=2),
        song(track(b"", 8 + len(TUNE) + len(END)), track(TUNE), count=2),
        song(track(TUNE), count=2),
        song(track(b""), track(TUNE), count=1),
        song(track(TUNE[:7] + b"\0\xf0\2\x7e\xf7" + TUNE[7:])),
        song(track(TUNE), kind=2),
        song(b"MTrk" + struct.pack(">I", len(TUNE)) + TUNE),
    ],
)
def test_the_faults_of_sequencers_are_forgiven(load, data):
    assert ticks(load(data)) == [(0, 96, 69), (96, 192, 71)]


@pytest.mark.parametrize(
    ("fault", "end"),
    [
        ([(0, 0x90, 69, 64)], 100),
        ([(0, 0x80, 69, 0), (0, 0x90, 69, 64)], 0),
        ([(0, 0x90, 69, 64), (9, 0xB0, 123, 0)], 9),
    ],
)
def test_one_bad_release_leaves_the_later_notes_alone(load, fault, end):
    later = [event for k in (100, 200, 300) for event in ((k, 0x90, 69, 64), (k + 50, 0x80, 69, 0))]
    assert ticks(load(song(track(events(*fault, *later))))) == [
        (0, end, 69),
        *((k, k + 50, 69) for k in (100, 200, 300)),
    ]


def test_names_bars_and_spelling(load):
    signatures = b"\0\xff\x58\4\1\2\x18\x08\0\xff\x59\2\xfb\0"  # 1/4, five flats
    named = b"\0\xff\3\7" + "Violín".encode() + TUNE.replace(b"\x47", b"\x44")
    score = load(song(track(signatures + TUNE), track(named), count=2), part="violín")
    assert (score.note_names()[1], score.notation.bar_numbers.tolist(), len(score.others)) == ("A♭4", [1, 2], 1)


def test_keyswitches_are_not_played(load):
    switch = b"\0\x90\x18\x40\0\x18\0"
    with pytest.warns(UserWarning, match="keyswitches"):
        assert load(song(track(b"\0\xc0\x28" + switch + TUNE))).notes.pitches.tolist() == [69, 71]
    unnamed = load(song(track(switch + TUNE)))
    assert len(unnamed) == 3  # it might be a piano
    with pytest.warns(UserWarning, match="keyswitches"):
        played = expression.play_score(unnamed)
    assert torch.equal(played.controls.f0_hz, expression.play_score(load(song(track(TUNE)))).controls.f0_hz)


@pytest.mark.parametrize(
    ("reach", "hz"), [([], 493.9), ([(0, 0xB0, 101, 0), (0, 0xB0, 100, 0), (0, 0xB0, 6, 12)], 880)]
)
def test_a_score_is_played_with_its_bends(load, reach, hz):
    held = events(*reach, (0, 0x90, 69, 64), (120, 0xE0, 127, 127), (240, 0x80, 69, 0))
    f0_hz = expression.play_score(load(song(track(held))).stretched(2)).controls.f0_hz
    assert [float(f0_hz[20:120].mean()), float(f0_hz[130:230].mean())] == pytest.approx([440, hz], rel=0.004)


@pytest.mark.parametrize("seed", range(5))
def test_agrees_with_pretty_midi_on_random_songs(tmp_path, seed):
    rng, midi = random.Random(seed), pretty_midi.PrettyMIDI(initial_tempo=60 + 20 * seed)
    for name in ("a", "b"):
        midi.instruments.append(pretty_midi.Instrument(0, name=name))
        for pitch in rng.sample(range(128), 40):
            start = 30 * rng.random()
            midi.instruments[-1].notes.append(pretty_midi.Note(rng.randint(1, 127), pitch, start, start + 0.1))
    midi.write(str(tmp_path / "a.mid"))
    ours, theirs = (
        load_score(x, part="b") for x in (tmp_path / "a.mid", pretty_midi.PrettyMIDI(str(tmp_path / "a.mid")))
    )
    assert torch.allclose(torch.tensor(ours.notes.rows()), torch.tensor(theirs.notes.rows()))
    assert torch.allclose(ours.beats, theirs.beats) and ours.note_names() == theirs.note_names()


@pytest.mark.filterwarnings("ignore")
def test_damage_gives_a_score_or_a_file_error(load):
    rng, outcomes = random.Random(0), set()
    for _ in range(300):
        data = bytearray(song(track(b"\0\xff\x51\3\7\xa1\x20\0\xff\x58\4\3\2\x18\x08" + TUNE)))
        for _ in range(2):
            data[rng.randrange(len(data))] = rng.randrange(256)
        try:
            score = load(bytes(data), part="all")
            outcomes.add(bool((score.notes.offsets >= score.notes.onsets).all()))
        except FileError:
            outcomes.add("refused")
    assert outcomes == {True, "refused"}


def test_a_pretty_midi_is_taken_wherever_a_score_is():
    notes = Notes.from_rows([(0.5 * k, 0.5 * k + 0.5, pitch, 70) for k, pitch in enumerate((67, 69, 71, 72, 74))])
    midi = notes.to_pretty_midi(program=40)
    fit = expression.play_score(midi)
    audio, rate = fit.render(), fit.sample_rate
    assert alignment.align(audio, rate, midi).notes.onsets.tolist() == pytest.approx(notes.onsets.tolist(), abs=0.06)
    assert expression.analyze(audio, rate, midi).tempo.beats.tolist() == [0, 1, 2, 3, 4]
    assert expression.retime(audio, rate, midi).shape == audio.shape
    assert alignment.MidiFollower(midi).step(0.0, 67).beat == alignment.AudioFollower(midi).beats[0] == 0
    assert accompaniment.extract_expression(midi, midi).beat_times[4] == pytest.approx(2)
    assert len(accompaniment.Accompanist(midi, accompaniment.written_expression(midi)).plan.beats) == 5
    midi.instruments *= 2
    with pytest.raises(ValueError, match=r"several parts; choose with io.load_score\(midi, part"):
        expression.play_score(midi)


def test_an_accompaniment_converts_with_its_pedal():
    played = [accompaniment.Event(*row) for row in ((1.0, "on", 60, 90), (1.5, "pedal", 0, 127), (2.0, "off", 60, 0))]
    (piano,) = accompaniment.to_pretty_midi(played).instruments
    assert [vars(note) for note in piano.notes] == [{"velocity": 90, "pitch": 60, "start": 1, "end": 2}]
    assert [vars(move) for move in piano.control_changes] == [{"number": 64, "value": 127, "time": 1.5}]
