from dataclasses import replace

import pytest
import soundfile
import torch
from engraving import direction, document, notations, note
from sounds import dominant_hz, hz, level_db

from torchbow import expression, io
from torchbow.cli import main
from torchbow.music import Notes, Score

LOUD, FERMATA = direction("<dynamics><fff/></dynamics>"), notations("<fermata/>")


@pytest.fixture
def trio(tmp_path, monkeypatch):
    """Only the violin has the fermata."""
    monkeypatch.chdir(tmp_path)
    parts = [LOUD + note(76, 2, FERMATA) + note(79, 1)], [note(60, 2) + note(64, 1)], [LOUD + note(48, 2) + note(55, 1)]
    (tmp_path / "trio.xml").write_text(document(*parts, names=("Violin", "Piano", "Cello / Bass")))


def stereo(path):
    return torch.from_numpy(soundfile.read(path, dtype="float32")[0].T)


def test_a_trio_is_a_stereo_mix_of_its_stems(trio, tmp_path):
    assert main(["render", "trio.xml", "--stems", "stems", "-o", "mix.wav"]) == 0
    paths = sorted((tmp_path / "stems").iterdir())
    assert [path.name for path in paths] == ["1_Violin.wav", "2_Piano.wav", "3_Cello_Bass.wav"]
    mix, stems = stereo("mix.wav"), [stereo(path) for path in paths]
    assert torch.allclose(sum(stems), mix, atol=1e-5) and 0.1 < mix.abs().max() < 1
    leftward = [level_db(left) - level_db(right) for left, right in stems]
    assert leftward[0] > 3 > abs(leftward[1]) > -3 > leftward[2]
    tail = stems[0][:, round(2.6 * 44100) :]
    assert torch.corrcoef(tail)[0, 1].abs() < 0.9 and level_db(tail) > -90


def test_all_parts_hold_a_fermata_and_are_transposed(trio, tmp_path):
    assert main(["render", "trio.xml", "--stems", "stems", "--dry", "--transpose", "2", "-o", "mix.wav"]) == 0
    for path, pitches in zip(sorted((tmp_path / "stems").iterdir()), [(78, 81), (62, 66), (50, 57)]):
        sound = stereo(path).sum(0)
        for start, pitch in zip((1.4, 1.9), pitches):
            heard = dominant_hz(sound[round(start * 44100) :][:13000], 44100, 0.7 * hz(pitch), 1.4 * hz(pitch))
            assert heard == pytest.approx(hz(pitch), rel=0.015)


def test_one_part_is_mono_and_a_sound_takes_the_parts_in_its_range(trio):
    assert main(["render", "trio.xml", "--part", "piano", "-o", "piano.wav"]) == 0
    piano = stereo("piano.wav")
    assert piano.ndim == 1 and level_db(piano[:4410]) > level_db(piano[60000:64410]) + 6
    ensemble = expression.play_ensemble(io.load_score("trio.xml", part=1), io.load_instrument("flute"))
    assert [fit and fit.instrument.wind for fit in ensemble.fits] == [True, None, False]


@pytest.mark.parametrize("fermatas", [(), (1.0,)])
@pytest.mark.parametrize(("pedal", "held_ends"), [("sostenuto", (2.0, 1.25)), ("pedal", (2.0, 2.0))])
def test_a_pianos_pedals_sound_like_keys_that_stay_down(pedal, held_ends, fermatas):
    def played(ends, **pedals):
        notes = Notes.from_rows([(0, 0.5, 79), (0.5, ends[0], 48), (1, ends[1], 67), (2.5, 3, 72)])
        score = replace(Score.from_notes(notes), name="Piano", fermatas=fermatas, **pedals)
        return expression.play_ensemble(score).with_room(None).render()

    pedalled = played((0.75, 1.25), **{pedal: ((0.6, 127), (2.0, 0))})
    assert torch.allclose(pedalled, played(held_ends), atol=1e-4)
    assert not torch.allclose(pedalled, played((0.75, 1.25)), atol=1e-3)


def test_a_player_is_trained_with_and_without_scores_and_plays(tmp_path, monkeypatch):
    from sounds import RATE, play

    monkeypatch.chdir(tmp_path)
    rows = [(0.2 + 0.5 * k, 0.66 + 0.5 * k, 60 + 5 * k % 13) for k in range(16)]
    for name in "ab":
        io.save_audio(f"takes/{name}.wav", play(rows), RATE)
    (tmp_path / "takes/a.csv").write_text("onset,offset,pitch\n" + "\n".join(",".join(map(str, x)) for x in rows))
    options = "--data.folder takes --data.room false --data.steps 30 --data.batch_size 1 --model.learning_rate 0.01"
    assert main(f"train --config player -o run {options} --trainer.max_epochs 1".split()) == 0
    assert main(["render", "takes/a.csv", "--player", "run", "-o", "a.wav"]) == 0
    score, generator = io.load_score("takes/a.csv"), torch.Generator()
    before, after = (
        io.load_player(x)(score, generator=generator).level_db[0, 45:800:50].std() for x in ("strings", "run")
    )
    assert after < before / 2
