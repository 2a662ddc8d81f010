import zipfile

import mido
import numpy as np
import pytest
import torch

from torchbow.io import FileError, load_pedal, load_score, save_midi
from torchbow.music import Notes

ROWS = [(0.0, 0.5, 60), (0.5, 1.25, 62)]


def rows(path, **options):
    return np.array(load_score(path, **options).notes.rows())[:, :3]


def on(pitch, time=0, velocity=64, channel=0):
    return mido.Message("note_on", note=pitch, time=time, velocity=velocity, channel=channel)


def midi(path, *tracks, division=480, kind=1):
    mido.MidiFile(type=kind, ticks_per_beat=division, tracks=[mido.MidiTrack(track) for track in tracks]).save(path)
    return path


@pytest.mark.parametrize(("division", "ticks"), [(96, 192), (32767, 65534), (-25 * 256 + 40, 1000)])
def test_any_clock_gives_seconds_even_an_hour_in(tmp_path, division, ticks):
    path = midi(tmp_path / "a.mid", [on(60, 3600 * ticks), on(60, ticks, 0)], division=division, kind=0)
    assert rows(path) == pytest.approx(np.array([(3600, 3601, 60)]))
    assert load_score(path).beats.item() == pytest.approx(7200)


def test_tempo_in_another_track_drums_and_overlaps(tmp_path):
    notes = [on(60), on(60, 480), on(60, 0, 0), on(60, 240), on(60, 240, 0), on(60, 480, 0)]
    others = [on(36, channel=9), mido.MetaMessage("set_tempo", tempo=1_000_000, time=480)]
    assert rows(midi(tmp_path / "a.mid", notes, others)) == pytest.approx(
        np.array([(0, 0.5, 60), (0.5, 1.5, 60), (1, 2.5, 60)])
    )


def test_several_parts_are_listed_and_can_be_chosen(tmp_path):
    named = [
        [mido.MetaMessage("track_name", name=name), on(pitch), on(pitch, 480, 0)]
        for name, pitch in (("Violin", 72), ("Cello", 48))
    ]
    path = midi(tmp_path / "a.mid", *named)
    with pytest.raises(FileError, match=r"--part from 1 \('Violin', 1 notes\), 2 \('Cello'"):
        load_score(path)
    assert [rows(path, part=part)[:, 2].tolist() for part in ("cello", 1, "all")] == [[48], [72], [48, 72]]


def test_saved_midi_keeps_notes_and_pedal(tmp_path):
    notes, pedal = (
        Notes.from_rows([(0.1, 0.5, 60, 30), (0.5, 2.0, 60, 99)]),
        torch.tensor([[0.2, 127], [1.0, 0]]).double(),
    )
    save_midi(tmp_path / "a.mid", notes, pedal=pedal)
    assert np.array(load_score(tmp_path / "a.mid").notes.rows()) == pytest.approx(np.array(notes.rows()))
    assert torch.allclose(load_pedal(tmp_path / "a.mid"), pedal)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "onset,offset,pitch\n0,0.5,60\n0.5,1.25,62",
        "Étude no. 2;;\r\n\r\nOnset (s);OFFSET ;Pitch\r\n0;0,5;60\r\n;;\r\n0,5;1,25;62,0\r\n",
        'sep=\t\rpitch\tname\tonset\toffset\r"D4"\tré\t0.5\t1.25\rC4\tdo\t0\t0.5\r',
    ],
)
def test_csv_as_spreadsheets_save_it(tmp_path, text, encoding):
    (tmp_path / "a.csv").write_bytes(text.encode(encoding))
    assert rows(tmp_path / "a.csv") == pytest.approx(np.array(ROWS))


def note(step, length, extra="", octave=4):
    duration = f"<duration>{length}</duration>" if length else ""
    pitch = f"<pitch><step>{step}</step><octave>{octave}</octave></pitch>"
    return f"<note>{'' if length else '<grace/>'}{pitch}{duration}{extra}</note>"


XML = f"""<?xml version="1.0" encoding="UTF-8"?>
<score-partwise version="3.1">
<part-list><score-part id="P1"><part-name>Clarinette en si♭</part-name></score-part></part-list>
<part id="P1">
<measure number="0" implicit="yes"><attributes><divisions>1</divisions>
<time><beats>2</beats><beat-type>4</beat-type></time>
<transpose><diatonic>-1</diatonic><chromatic>-2</chromatic></transpose></attributes>
<direction><direction-type>
<metronome><beat-unit>quarter</beat-unit><per-minute>60</per-minute></metronome></direction-type></direction>
{note("D", 1)}</measure>
<measure number="1">
<barline location="left"><repeat direction="forward"/></barline>
{note("E", 2)}<barline location="right"><repeat direction="backward"/></barline></measure>
<measure number="2">{note("A", 0)}{note("G", 2, '<tie type="start"/>')}</measure>
<measure number="3">{note("G", 1, '<tie type="stop"/>')}<note><rest/><duration>1</duration></note></measure>
</part></score-partwise>"""


@pytest.mark.parametrize("form", ["utf-8", "utf-16", "mxl"])
def test_musicxml_with_a_pickup_repeat_grace_note_tie_and_transposition(tmp_path, form):
    path = tmp_path / "score"
    if form == "mxl":
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr(
                "META-INF/container.xml", '<container><rootfiles><rootfile full-path="s.xml"/></rootfiles></container>'
            )
            archive.writestr("s.xml", XML)
    else:
        path.write_bytes(XML.encode(form))
    assert rows(path) == pytest.approx(np.array([(0, 1, 60), (1, 3, 62), (3, 5, 62), (4.875, 5, 67), (5, 8, 65)]))


def test_the_staves_of_a_piano_are_one_part(tmp_path):
    hands = (
        note("C", 2, "<staff>1</staff>", 5)
        + "<backup><duration>2</duration></backup>"
        + note("C", 2, "<staff>2</staff>", 3)
    )
    measure = (
        f'<measure number="1"><attributes><divisions>1</divisions><staves>2</staves></attributes>{hands}</measure>'
    )
    (tmp_path / "a.xml").write_text(f"{XML[: XML.index('<measure')]}{measure}</part></score-partwise>", "utf-8")
    assert rows(tmp_path / "a.xml").tolist() == [[0, 1, 48], [0, 1, 72]]


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.mid", b"MThd\0\0\0\6\0\1\0\1\1\xe0MTrk\0\0\1\0\0\x90", "cut short"),
        ("a.xml", XML[:400].encode(), "cut short"),
        ("a.wav", b"RIFF\0\0\0\0WAVE", "not a score"),
        ("a.csv", b"0,1,60", "headings"),
        ("a.csv", b"onset,offset,pitch\n", "no pitched notes"),
        ("a.csv", b"onset,offset,pitch\n0,1,440", "line 2: .* not Hz"),
        ("a.csv", b"onset,offset,pitch\n0,5,1,5,60", "line 2: .*semicolons"),
        ("a.csv", b"onset,offset,pitch\n\nsoon,1,60", "line 3: onset is 'soon'"),
    ],
)
def test_bad_scores_get_a_cause(tmp_path, name, content, cause):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(FileError, match=cause):
        load_score(tmp_path / name)
