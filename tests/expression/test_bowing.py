"""A score's marks, measured in the sound."""

import pytest
from engraving import direction, document, notations, note
from sounds import RATE, dominant_hz, hz, level_db, play

from torchbow import expression, io

SLUR, UNSLUR = (notations(f'<slur type="{kind}"/>') for kind in ("start", "stop"))
STACCATO = notations("<articulations><staccato/></articulations>")


@pytest.fixture(params=["dolce", "flute"])
def levels(request, tmp_path):
    """Plays bars at 120 beats a minute, and gives a function from two times to the level between them."""

    def played(*bars):
        (tmp_path / "a.xml").write_text(document(bars))
        like = request.param if request.param == "dolce" else io.load_instrument(request.param).at_rate(RATE)
        fit = expression.play_score(io.load_score(tmp_path / "a.xml"), like, variation=0)
        audio = fit.with_vibrato(0).without_room().render()
        return lambda start, stop: level_db(audio[round(start * fit.sample_rate) : round(stop * fit.sample_rate)])

    return played


def test_a_slur_has_no_dip_between_its_notes(levels):
    slurred, detached = levels(note(72, 2, SLUR) + note(74, 2, UNSLUR)), levels(note(72, 2) + note(74, 2))
    assert slurred(0.985, 1.015) > detached(0.985, 1.015) + 5


def test_a_staccato_is_followed_by_silence(levels):
    level = levels(note(72, 2, STACCATO) + note(74, 2))
    assert level(0.6, 0.9) < level(0.1, 0.2) - 40


def test_dynamics_and_a_hairpin_within_one_note(levels):
    soft, swell = direction("<dynamics><p/></dynamics>"), direction('<wedge type="crescendo"/>')
    goal = direction('<wedge type="stop"/>') + direction("<dynamics><f/></dynamics>")
    level = levels(soft + note(72, 4), swell + note(72, 4), goal + note(72, 4))
    assert level(4.4, 5.6) - level(0.4, 1.6) == pytest.approx(11.7, abs=2)
    assert level(3.5, 3.7) - level(1.5, 1.7) > 7 > 4 > level(2.3, 2.5) - level(0.3, 0.5)


@pytest.mark.parametrize(("name", "pitches", "heard"), [("flute", (43, 47), (67, 71)), ("cello", (50, 57), (50, 57))])
def test_a_transfer_moves_by_octaves_only_where_it_must(name, pitches, heard):
    audio = play([(0.1 + 0.5 * k, 0.6 + 0.5 * k, pitch) for k, pitch in enumerate(pitches)])
    played = expression.transfer(audio, RATE, io.load_instrument(name)).render()
    assert (len(played), level_db(played)) == (len(audio), pytest.approx(level_db(audio), abs=1))
    for k, pitch in enumerate(heard):
        found = dominant_hz(played[round((0.2 + 0.5 * k) * RATE) :][: RATE // 3], high=1.4 * hz(pitch))
        assert found == pytest.approx(hz(pitch), rel=0.003)
