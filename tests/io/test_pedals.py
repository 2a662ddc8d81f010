import mido
import pytest

from torchbow.io.midi.files import load_pedalled


def press(time, control, value, channel=0):
    return time, mido.Message("control_change", control=control, value=value, channel=channel)


def key(start, end, pitch, channel=0):
    down = mido.Message("note_on", note=pitch, velocity=80, channel=channel)
    return [(start, down), (end, down.copy(velocity=0))]


@pytest.mark.parametrize(
    ("pedals", "ends"),
    [
        ([press(0.2, 64, 127), press(3, 64, 0)], [3, 3, 1.2]),  # the last note is on another channel
        ([press(0.2, 64, 127, 1), press(3, 64, 0, 1)], [0.5, 1, 3]),
        ([press(0.2, 64, 127), press(2, 121, 0), press(3, 64, 0)], [2, 2, 1.2]),  # a reset lifts it
        ([press(0.2, 66, 127), press(3, 66, 0)], [3, 1, 1.2]),  # sostenuto holds what was down
    ],
)
def test_what_each_pedal_holds(pedals, ends, tmp_path):
    events = sorted([*key(0, 0.5, 60), *key(0.6, 1, 64), *key(0.7, 1.2, 67, 1), *pedals], key=lambda event: event[0])
    ticks = [0, *(round(960 * time) for time, _ in events)]
    track = [message.copy(time=ticks[k + 1] - ticks[k]) for k, (_, message) in enumerate(events)]
    mido.MidiFile(tracks=[mido.MidiTrack(track)]).save(tmp_path / "a.mid")
    played = load_pedalled(tmp_path / "a.mid")
    assert played.sounding.offsets.tolist() == pytest.approx(ends)
    assert played.keys.offsets.tolist() == pytest.approx([0.5, 1, 1.2])
