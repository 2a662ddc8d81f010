import pytest
import torch

from torchbow.io import FileError, load_degrees


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.csv", "beat,independance\n0,1", "'independance' is unknown; did you mean independence"),
        ("a.csv", "beat,tempo\n0,1\n\n4,2", "line 4: sets tempo to 2"),
        ("a.yaml", "tempo: 1\nbeats:\n  4:\n    lenght: 1", "line 4: the key 'lenght'"),
        ("a.yaml", "beat:\n  4: {tempo: 1}", "line 1: the key 'beat' is unknown; did you mean beats"),
        ("a.yaml", "beats:\n  4:\n\tindependence: 1", "line 3: a tab"),
        ("a.yaml", "tempo: 1\nlength 1\n\nwithin: 1", "line 2: is not YAML"),
        ("a.yaml", "tempo: 1\nwithin: half", "line 2: within is 'half'"),
        ("a.yaml", "tempo: 1\ntempo: 0", "line 2: tempo is set a second time"),
    ],
)
def test_a_fault_is_named_with_its_line(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(FileError, match=message):
        load_degrees(tmp_path / name)


def test_an_unknown_column_beside_a_good_one_is_named(tmp_path):
    (tmp_path / "a.csv").write_text("beat,tempo,lenght\n0,0.5,1")
    with pytest.warns(UserWarning, match="'lenght' is unknown"):
        assert load_degrees(tmp_path / "a.csv").each_beat(torch.zeros(1))[1] == 0.5


def test_no_break_spaces_are_spaces(tmp_path):
    (tmp_path / "a.yaml").write_text("tempo:\xa00.5", "utf-8")
    assert load_degrees(tmp_path / "a.yaml").each_beat(torch.zeros(1))[1] == 0.5
