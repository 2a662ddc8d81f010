"""MIDI as sequencers write it, from files and from PrettyMIDI objects alike."""

import math

import mido
import pretty_midi
import pytest
import torch

from torchbow import io, music


def control(number, value, time=0.0, channel=0):
    return [(time, mido.Message("control_change", control=number, value=value, channel=channel))]


def registered(number, high, low=0, channel=0):
    return [x for pair in ((101, 0), (100, number), (6, high), (38, low)) for x in control(*pair, channel=channel)]


def wheel(share, channel=0, time=0.0):
    return [(time, mido.Message("pitchwheel", pitch=round(8191 * share), channel=channel))]


def note(pitch=62, start=0.0, channel=0, velocity=80):
    on = mido.Message("note_on", note=pitch, velocity=velocity, channel=channel)
    return [(start, on), (start + 1, mido.Message("note_off", note=pitch, channel=channel))]


def write(path, *tracks):
    file = mido.MidiFile(ticks_per_beat=500)
    for events in tracks:
        events = sorted(events, key=lambda event: event[0])
        gaps = [round(1000 * (now[0] - last[0])) for last, now in zip([(0,), *events], events)]
        file.tracks.append(mido.MidiTrack(message.copy(time=gap) for gap, (_, message) in zip(gaps, events)))
    file.save(path)
    return path


@pytest.fixture(params=["file", "object"])
def played(request, tmp_path):
    @torch.no_grad()
    def controls(events):
        path = write(tmp_path / "a.mid", events)
        score = io.load_score(path if request.param == "file" else pretty_midi.PrettyMIDI(str(path)))
        return io.load_player()(score, variation=0)

    return controls


def pitch_of(controls, start=20, stop=90):
    return music.hz_to_midi(controls.f0_hz[0, start:stop])


@pytest.mark.parametrize(
    ("events", "pitch"),
    [
        (registered(0, 12, 50) + wheel(-0.4), 57),
        (wheel(0.5) + registered(0, 4), 64),
        (registered(1, 96), 62.5),
        (registered(2, 59) + wheel(0.5), 58),
        (wheel(1) + control(121, 0, time=0.1), 62),
        (registered(0, 12)[:2] + control(99, 1) + control(6, 12) + wheel(1), 64),
    ],
)
def test_bend_ranges_and_tunings(played, events, pitch):
    assert float(pitch_of(played(events + note())).mean()) == pytest.approx(pitch, abs=0.08)


@pytest.mark.parametrize(("number", "usual"), [(2, 80), (7, 100), (11, 127)])
def test_a_controller_sets_the_level_within_a_note(played, number, usual):
    halved, plain = (played(control(number, usual) + control(number, x, 0.5) + note()) for x in (40, usual))
    change = (halved.level_db - plain.level_db)[0, [30, 70]]
    assert change.tolist() == pytest.approx([0, 40 * math.log10(40 / usual)], abs=1.5)


def test_breath_replaces_velocity_and_a_cleared_controller_means_nothing(played):
    soft, loud = (played(control(2, 60) + note(velocity=x)).level_db for x in (30, 120))
    assert torch.allclose(soft, loud, atol=0.01)
    assert played(control(1, 0) + control(2, 0) + note()).level_db.equal(played(note()).level_db)


def test_the_modulation_wheel_is_the_vibrato(played):
    controls = played(control(1, 0) + control(1, 127, 0.5) + note())
    assert pitch_of(controls, 15, 48).std() < 0.04 and float(pitch_of(controls, 52, 100).std()) == pytest.approx(
        0.35, abs=0.06
    )


def test_an_mpe_zone_is_one_part_whose_notes_bend_alone(played):
    members = [x for k in range(1, 12) for x in registered(0, 48, channel=k)]
    notes = [x for k in range(11) for x in wheel(k % 3 / 48, k + 1, k) + note(62, k, k + 1)]
    controls = played(registered(6, 15) + members + notes)
    assert pitch_of(controls, 0, 1100)[50::100].round().tolist() == [62 + k % 3 for k in range(11)]


def test_a_zones_master_bends_all_and_pressure_swells_one(tmp_path):
    pressure = [(time, mido.Message("aftertouch", value=x, channel=14)) for time, x in ((0, 20), (0.5, 120))]
    setup = registered(6, 3, channel=15) + wheel(0.5, 15)
    path = write(tmp_path / "a.mid", setup, wheel(1 / 24, 14) + pressure + note(channel=14), note(70, 1, 13))
    controls = io.load_player()(io.load_score(path), variation=0)
    assert pitch_of(controls, 0, 200)[50::100].round().tolist() == [65, 71]
    assert controls.level_db[0, 70] > controls.level_db[0, 30] + 10


def test_mpe_whose_setup_was_dropped_is_named(tmp_path):
    notes = [x for k in range(5) for x in wheel(0.1, k + 1, k) + note(62, k, k + 1)]
    with pytest.warns(UserWarning, match="looks like MPE"):
        io.load_score(pretty_midi.PrettyMIDI(str(write(tmp_path / "a.mid", registered(6, 15) + notes))), part="all")
