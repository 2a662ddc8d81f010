import itertools
import random
import warnings
import zipfile
from pathlib import Path

import pytest
from engraving import CLOSE, OPEN, direction, document, form, move, notations, note

from torchbow.accompaniment import written_expression
from torchbow.io import FileError, load_score
from torchbow.music import Dynamic, Mark


@pytest.fixture
def load(tmp_path):
    def loaded(*parts, part="all", movement=None, **options):
        (tmp_path / "a.musicxml").write_text(document(*parts, **options), "utf-8")
        return load_score(tmp_path / "a.musicxml", part=part, movement=movement)

    return loaded


def beats(score):
    return list(zip(score.beats.tolist(), score.end_beats.tolist(), score.notes.pitches.tolist()))


def order(score):
    return "".join(str(pitch - 59) for pitch in score.notes.pitches.tolist())


FORMS = {
    "|: 1 | 2 :| | 3": "12123",
    "1 :| | 2 :| | 3": "11223",
    "1 :|x3 | 2": "1112",
    "|: 1 | |: 2 :| | 3 :|": "12231223",
    "|: 1 | [1 2 ] :| | [2 3 ] | 4": "12134",
    "|: 1 | [1 2 ] :| | 3": "1213",
    "1 | [1,2 2 ] :| | [3 3 ]": "121213",
    "1 | [1 2 ] :| | [2 3 ] :| | [3 4 ]": "121314",
    "1 | [1 2 ] | 3 :| | [2 4 ] | 5 :|": "12314545",
    "1 | [1 2 ] :| | [2 |: 3 ] | 4 :|": "1213434",
    "|: 1 :| | 2 || | 3 :| | 4": "112334",
    '1 "Fine" | 2 "D.C._al_Fine" || | 3 | 4': "12134",
    '1 || | 2 "Fine" | 3 "D.C."': "1232",
    '1 :| | 2 "Fine" || | 3 :| | 4 "Menuetto_da_capo"': "11233412",
    '1 || | "Trio" 2 "M._D._C." || | 3': "1213",
    "1 fine=yes | 2 dacapo=yes": "121",
    '1 | 2 "D.C."': "1212",
    '1 | [1 2 ] :| | [2 3 ] "Fine" | 4 "D.C."': "1213413",
    '1 | segno 2 "To_Coda" | 3 "D.S._al_Coda" || | coda 4': "12324",
    '1 | 2 coda | 3 "D.C._al_Coda" | coda 4': "123124",
    "1 | segno=a 2 tocoda=c | segno=b 3 | 4 dalsegno=a | 5 | coda=c 6": "123426",
    '1 "Fine" | 2 "D.C." | 3 "D.C."': "12131",
    '1 "To_Coda" | 2 "D.C." | 3 "D.C._al_Coda" | "Coda" 4': "1212314",
    '1 | [1 2 ] "D.C." | [2 3 ]': "1213",
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("text", "played"), FORMS.items())
def test_the_order_of_bars_holds_for_a_part_without_the_signs(load, text, played):
    plain = [note(60 + k, 4) for k in range(len(form(text)))]
    score = load(form(text), plain, part="Piano")
    assert order(score) == played == order(score.others[0])
    assert score.beats.tolist() == [4 * k for k in range(len(played))]


@pytest.mark.parametrize(
    ("text", "played", "message"),
    [
        ("1 | |: 2 | 3", "123", "bar 2: .*never closes"),
        ('1 | 2 "D.S."', "12", "bar 2: .*no segno"),
        ('1 | 2 "D.C._al_Fine"', "1212", "bar 2: .*missing"),
        ("1 | [1 2 ] | [2 3 ]", "1213", "bar 2: .*no repeat sign"),
    ],
)
def test_signs_that_do_not_pair_up_warn_with_their_bar(load, text, played, message):
    with pytest.warns(UserWarning, match=message):
        assert order(load(form(text))) == played


def test_movements_begin_where_the_numbering_does(load):
    bars = form('1 | 2 | 3 :| | 4 "Fine" | 5 "D.C."')
    assert order(load(bars, numbers=[1, 2, 1, 2, 3])) == "12334534"
    second = load(bars, numbers=[1, 2, 1, 2, 3], movement=2)
    assert (order(second), second.beats[0], second.notation.bar_numbers.tolist()) == ("334534", 0, [1, 1, 2, 3, 1, 2])
    with pytest.raises(FileError, match="--movement from 1 to 2"):
        load(bars, numbers=[1, 2, 1, 2, 3], movement=3)


BAR_REST = note(None, 4).replace("<rest/>", '<rest measure="yes"/>')
CHORD, DIAMOND = "<chord/>", "<notehead>diamond</notehead>"


def tremolo(strokes, kind="single"):
    return notations(f'<ornaments><tremolo type="{kind}">{strokes}</tremolo></ornaments>')


@pytest.mark.parametrize(
    ("parts", "expected"),
    [
        ([[note(67, 1), note(72, 4)], [BAR_REST, note(48, 4)]], [(0, 1, 67), (1, 5, 48), (1, 5, 72)]),
        ([[note(67, 3), note(72, 4)], [note(48, 4), BAR_REST]], [(0, 4, 48), (0, 3, 67), (4, 8, 72)]),
        ([[note(67, 2) + move(2), note(72, 4)]], [(0, 2, 67), (4, 8, 72)]),
        ([[note(67, 9), note(72, 4)], [BAR_REST, note(48, 4)]], [(0, 9, 67), (9, 13, 48), (9, 13, 72)]),
        ([["", note(72, 4)]], [(4, 8, 72)]),
        ([[note(60, 4, "<cue/>"), note(62, 2, dynamics="0") + note(76, 2)]], [(6, 8, 76)]),
        ([[note(69, 4) + note(74, 4, CHORD, DIAMOND)]], [(0, 4, 93)]),
        ([[note(60, 4, DIAMOND)]], [(0, 4, 79)]),
        ([[note(69, 1, tremolo(1))]], [(0, 0.5, 69), (0.5, 1, 69)]),
        ([[note(69, 0.5, "<type>eighth</type>", tremolo(1))]], [(0, 0.25, 69), (0.25, 0.5, 69)]),
        (
            [[note(60, 1, tremolo(1, "start")) + note(64, 1, tremolo(1, "stop"))]],
            [(0, 0.5, 60), (0.5, 1, 64), (1, 1.5, 60), (1.5, 2, 64)],
        ),
        ([[note(81, 0) + note(79, 0) + note(77, 4)]], [(0, 0.125, 81), (0.125, 0.25, 79), (0.25, 4, 77)]),
        (
            [[OPEN + note(60, 4, '<tie type="start"/>') + CLOSE, note(60, 4, '<tie type="stop"/>')]],
            [(0, 4, 60), (4, 12, 60)],
        ),
    ],
)
def test_notes_sound_as_played_on_one_clock(load, parts, expected):
    assert beats(load(*parts)) == expected


def metronome(number, units=("quarter",)):
    shown = "".join(f"<beat-unit>{unit}</beat-unit>" for unit in units)
    return f"<metronome>{shown}<per-minute>{number}</per-minute></metronome>"


@pytest.mark.parametrize(
    ("mark", "seconds"),
    [
        (direction(metronome("c. 80"), 'tempo="60"'), 4),
        (direction(metronome(""), 'tempo="60"'), 4),
        (direction(metronome("ca. 30", ["half"])), 4),
        (direction(metronome("", ["half", "quarter"])), 4),
        ('<sound tempo="240"/>', 1),
    ],
)
def test_a_tempo_in_any_part_holds_for_all_and_is_undone_by_the_repeat(load, mark, seconds):
    score = load([note(60, 4), note(62, 4)], [BAR_REST, mark + BAR_REST + CLOSE])
    assert (score.notes.offsets - score.notes.onsets).tolist() == [2, seconds, 2, seconds]


def test_a_score_keeps_what_a_musician_sees(load):
    def slur(kind):
        return notations(f'<slur type="{kind}"/>')

    first = direction("<dynamics><p/></dynamics>") + direction('<wedge type="crescendo"/>')
    first += note(68, 1, slur("start")) + note(69, 1) + note(71, 1, slur("stop")) + direction('<wedge type="stop"/>')
    second = direction("<dynamics><f/></dynamics>", 'dynamics="110"') + direction("<words>pizz.</words>")
    second += note(72, 3, notations("<articulations><staccato/></articulations><ornaments><trill-mark/></ornaments>"))
    score = load([note(64, 1), OPEN + first, second + CLOSE], numbers=[0, 1, 2], time=(3, 4))
    seen = score.notation
    assert seen.bar_numbers.tolist() == [0, 1, 1, 1, 2, 1, 1, 1, 2]
    assert seen.beats_in_bar.tolist() == [3, 1, 2, 3, 1, 1, 2, 3, 1]
    assert (seen.printed.tolist(), seen.times.tolist()) == ([0, 1, 2, 3, 4, 1, 2, 3, 4], [1] * 5 + [2] * 4)
    assert score[:5].note_names() == ["E4", "G♯4", "A4", "B4", "C5"]
    assert score.notes.velocities[:5].tolist() == [80, 49, 66, 82, 99]
    assert score.dynamics[3:] == (Dynamic("p", 7, 7), Dynamic("crescendo", 7, 10), Dynamic("f", 10, 10))
    assert seen.marks[:5].tolist() == [0, 0, 0, 0, Mark.PIZZICATO | Mark.STACCATO | Mark.TRILL]
    assert seen.slurs[:5].tolist() == [-1, 0, 0, 0, -1] and seen.slurs[5] > 0


def test_a_declared_encoding_is_used(tmp_path):
    text = '<?xml version="1.0" encoding="Shift_JIS"?>' + document(form("1"), form("2"), names=["ピアノ", "バイオリン"])
    (tmp_path / "a.xml").write_bytes(text.encode("shift_jis"))
    assert order(load_score(tmp_path / "a.xml", part="バイオリン")) == "2"


def test_what_would_unfold_past_the_limit_is_refused(load, tmp_path, monkeypatch):
    with pytest.raises(FileError, match="over the limit"):
        load([OPEN + note(60, 4)] * 40 + [note(60, 4) + CLOSE] * 40)
    with pytest.raises(FileError, match="over the limit"):
        load([note(60, 1e6, tremolo(3))])
    monkeypatch.setattr("torchbow.io.musicxml.document.LARGEST_BYTES", 10000)
    with zipfile.ZipFile(tmp_path / "a.mxl", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.xml", document(form("1")) + " " * 10000)
    with pytest.raises(FileError, match="more than the limit"):
        load_score(tmp_path / "a.mxl")


@pytest.mark.parametrize("seed", range(10))
def test_random_voices_come_back_as_written(load, seed):
    rng, parts, expected = random.Random(seed), [], []
    for _ in range(3):
        parts.append([""] * 4)
        for bar, voice in [(bar, voice) for bar in range(4) for voice in range(rng.randint(1, 3))]:
            cuts = [0, *sorted(rng.sample(range(1, 24), 3)), 24]
            parts[-1][bar] += move(-4) * bool(voice)
            for start, end in itertools.pairwise(cuts):
                pitch = rng.choice([None, rng.randint(30, 100)]) if start else 60
                parts[-1][bar] += note(pitch, (end - start) / 6, f"<voice>{voice}</voice>")
                expected += [(round(4 * bar + start / 6, 9), round(4 * bar + end / 6, 9), pitch)] * bool(pitch)
    assert sorted(beats(load(*parts))) == sorted(expected)


@pytest.mark.filterwarnings("ignore")
def test_any_signs_give_bars_that_follow_one_another(load):
    rng, words = random.Random(0), sorted({word for text in FORMS for word in text.split() if word[0] not in "|123456"})
    for _ in range(200):
        score = load(form(" | ".join(f"{k} {' '.join(rng.sample([*words, '|:'], 2))}" for k in range(1, 9))))
        assert score.beats.tolist() == [bar.beat for bar in score.bars] == [4 * k for k in range(len(score))]
        assert order(score)[0] == "1"


@pytest.mark.parametrize("work", ["bach/bwv66.6.mxl", "bach/bwv269.mxl", "corelli/opus3no1/1grave.xml"])
def test_agrees_with_music21_on_its_corpus(work):
    music21 = pytest.importorskip("music21")
    path = Path(music21.__file__).with_name("corpus") / work
    with warnings.catch_warnings(action="ignore"):
        top = music21.converter.parse(path, forceSource=True, storePickle=False).parts[0]
        notes = top.expandRepeats().stripTies().flatten().notes
    theirs = [(float(found.offset), float(found.offset + found.quarterLength), found.pitch.midi) for found in notes]
    assert beats(load_score(path, part=1)) == theirs


def test_a_note_of_a_chord_may_be_shorter_than_the_first(load):
    assert beats(load([note(71, 2) + note(62, 1, "<chord/>") + note(69, 2)])) == [(0, 1, 62), (0, 2, 71), (2, 4, 69)]


def test_the_named_letters_of_the_dtd_are_read(load):
    assert load([note(60, 4)], names=["Fl&ucirc;te &amp; cor"]).name == "Flûte & cor"


def test_every_dynamic_mark_is_louder_than_the_one_below(load):
    marks = [*("p" * count for count in range(6, 0, -1)), "mp", "mf", *("f" * count for count in range(1, 7))]
    score = load([direction(f"<dynamics><{mark}/></dynamics>") + note(60, 4) for mark in marks])
    steps = score.notes.velocities.diff()
    assert (steps[:-2] > 0).all() and (steps >= 0).all()


def test_a_printed_pedal_is_read_on_every_pass_and_reaches_the_accompanist(load):
    start, change, stop = (direction(f'<pedal type="{kind}"/>') for kind in ("start", "change", "stop"))
    score = load([start + note(60, 2) + change + note(62, 2) + stop + CLOSE])
    assert score.pedal == ((0, 127), (1, 0), (1.1, 127), (2, 0), (2.1, 127), (3, 0), (3.1, 127), (4, 0))
    assert written_expression(score.stretched(2)).pedal[:3].flatten().tolist() == pytest.approx(
        [0, 127, 2, 0, 2.2, 127]
    )


@pytest.mark.parametrize(
    ("signs", "damper", "sostenuto"),
    [
        ([("sostenuto", 1), ("stop", 1), ("start", 1), ("stop", 1)], (4, 6), (0, 2)),
        ([("sostenuto", 2), ("start", 1), ("stop", 2), ("stop", 1)], (2, 6), (0, 4)),
        ([("start", 1), ("sostenuto", 1), ("stop", 1), ("stop", 1)], (0, 6), (2, 4)),
    ],
)
def test_a_stop_lifts_the_pedal_that_was_last_pressed_on_its_line(load, signs, damper, sostenuto):
    score = load([direction(f'<pedal type="{kind}" number="{line}"/>') + note(60, 4) for kind, line in signs])
    assert score.pedal == tuple(zip(damper, (127, 0)))
    assert score.sostenuto == tuple(zip(sostenuto, (127, 0)))


def test_pedals_without_a_printed_sign_are_read_from_their_sound(load):
    down, up = '<sound sostenuto-pedal="yes" damper-pedal="40"/>', '<sound sostenuto-pedal="no" damper-pedal="no"/>'
    score = load([down + note(60, 4), up + note(62, 4)])
    assert score.pedal == ((0, 51), (2, 0))
    assert score.sostenuto == ((0, 127), (2, 0))
