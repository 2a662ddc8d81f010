"""Nothing in a folder of training data is left out in silence."""

import shutil

import pytest
from sounds import RATE, play

from torchbow import io
from torchbow.io.audio.recordings import joined_recordings, recordings_in
from torchbow.lightning import SoloData
from torchbow.lightning.pairs import find_pairs


@pytest.mark.parametrize("named", [".", "maestro", "maestro/2018"])
def test_maestros_table_decides_the_split_from_above_and_below(piano_pairs, tmp_path, named):
    shutil.copytree(piano_pairs, tmp_path / "maestro/2018")
    rows = "".join(f"{split},2018/{k}.mid\n" for k, split in enumerate(["train", "validation", "test", "train"]))
    (tmp_path / "maestro/maestro-v3.0.0.csv").write_text("split,midi_filename\n" + rows)
    found = {name: [pair.audio.stem for pair in pairs] for name, pairs in find_pairs(tmp_path / named).items()}
    assert found == {"train": ["0", "3"], "validation": ["1"]}


def test_linked_folders_count_once(piano_pairs, tmp_path):
    for name, target in {"one": piano_pairs, "again": piano_pairs, "loop": tmp_path, "up": tmp_path.parent}.items():
        (tmp_path / name).symlink_to(target, target_is_directory=True)
    assert len(find_pairs(tmp_path)["train"]) == len(recordings_in(tmp_path)) == 4


def test_a_take_shorter_than_an_excerpt_is_used_and_a_silent_one_named(tmp_path):
    io.save_audio(tmp_path / "short.wav", play([(0.1, 0.6, 69)]), RATE)
    io.save_audio(tmp_path / "silent.wav", 0 * play([(0.1, 0.6, 69)]), RATE)
    data = SoloData(str(tmp_path), seconds=1.5)
    with pytest.warns(UserWarning, match="silent.wav, which has no pitch"):
        data.setup("fit")
    assert {tuple(map(len, example)) for example in data.examples} == {(150, 150, 36000)}


@pytest.mark.parametrize(
    ("low", "seconds", "words"), [("a", 2, "passed over"), ("c", 2, "passed over"), ("ab", 3, "dull")]
)
def test_takes_at_a_low_rate_are_named_and_do_not_lower_the_rest(tmp_path, low, seconds, words):
    for name in "abc":
        rate = RATE if name in low else 44100
        io.save_audio(tmp_path / f"{name}.wav", play([(0, 0.7, 69)], rate=rate), rate)
    with pytest.warns(UserWarning, match=words):
        samples, rate = joined_recordings(tmp_path)
    assert (rate, len(samples) // rate) == (44100, seconds)
