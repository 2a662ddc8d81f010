from pathlib import Path

import numpy as np
import pytest
import soundfile
from sounds import play

from torchbow.io import save_audio

PLAYED = [(0.3, 0.6, 60), (0.6, 0.9, 67), (0.9, 1.2, 64), (1.2, 1.5, 69)]
SCORE = "onset,offset,pitch\n0,1,60\n1,2,67\n2,3,64\n3,4,71\n4,5,69\n"


@pytest.mark.parametrize(("rate", "gain", "offset"), [(8000, 1, 0), (192000, 1e-4, 1e-3)])
def test_onsets_at_any_rate_level_and_offset(run, rate, gain, offset):
    soundfile.write("take.wav", np.outer(gain * play(PLAYED, rate=rate) + offset, [1, -1]), rate, "FLOAT")
    run("onsets take.wav -o onsets.csv")
    assert np.genfromtxt("onsets.csv", names=True)["onset"] == pytest.approx([0.3, 0.6, 0.9, 1.2], abs=0.03)


def test_align_leaves_the_times_of_a_dropped_note_empty(run):
    save_audio("takes/a.wav", play(PLAYED), 16000)
    Path("takes/a.csv").write_text(SCORE)
    run("align takes takes -o out")
    lines = Path("out/a.csv").read_text().splitlines()
    header = "onset,offset,pitch,confidence,beat,bar,beat_in_bar"
    assert (lines[0], lines[4], len(lines)) == (header, ",,71,0.0000,6.0000,2,3.0000", 6)
    assert "also an input" in run("align takes/a.wav takes/a.csv -o takes/a.csv", 1)


def test_align_names_a_score_of_another_piece(run):
    save_audio("take.wav", play(PLAYED), 16000)
    Path("other.csv").write_text("onset,offset,pitch\n0,1,50\n1,2,50\n2,3,82\n")
    assert "other.csv: against take.wav, the score seems to be of another piece" in run(
        "align take.wav other.csv -o a.csv", 1
    )
    assert not Path("a.csv").exists()
