"""Programs and files of every release keep working. Nothing recorded in this folder is ever edited."""

import json
from pathlib import Path

import pytest
import torch
from released.interface import interface
from sounds import RATE, play

from torchbow import io
from torchbow.cli import main
from torchbow.music import Notes

HERE = Path(__file__).parent
COLUMNS = json.loads((HERE / "columns.json").read_text())


@pytest.fixture(scope="module")
def now():
    return interface()


@pytest.fixture(params=sorted(HERE.glob("release_*.json")), ids=lambda path: path.stem)
def then(request):
    return json.loads(request.param.read_text())


def still_takes(old, new):
    """Whether every call that suited the old parameters suits the new ones."""
    places, keywords = ([[p[0] for p in x if "POSITIONAL_OR" in p[1]] for x in (old, new)], {p[0] for p in new})
    newly_required = {p[0] for p in new if p[2]} - {p[0] for p in old if p[2]}
    return places[1][: len(places[0])] == places[0] and {p[0] for p in old} <= keywords and not newly_required


def test_every_name_takes_the_arguments_that_it_took(then, now):
    calls = now["calls"]
    assert [name for name, old in then["calls"].items() if name not in calls or not still_takes(old, calls[name])] == []


def test_no_named_tuple_has_changed(then, now):
    assert {name: now["tuples"].get(name) for name in then["tuples"]} == then["tuples"]


def test_every_flag_takes_what_it_took(then, now):
    for flag, old in then["options"].items():
        assert set(old["choices"]) <= set(now["options"][flag]["choices"]), flag
    commands = {flag.split()[0] for flag in then["options"]}
    required = {flag for flag, new in now["options"].items() if new["required"] and flag.split()[0] in commands}
    assert required <= {flag for flag, old in then["options"].items() if old["required"]}


@pytest.mark.parametrize("line", COLUMNS)
def test_new_columns_come_last(line, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = [(0.2 + 0.3 * k, 0.48 + 0.3 * k, pitch) for k, pitch in enumerate([62, 67, 64, 69, 66])]
    io.save_audio("take.wav", play(rows), RATE)
    io.save_midi("score.mid", Notes.from_rows(rows))
    assert main(line.split()) == 0
    for name, columns in COLUMNS[line].items():
        assert Path(name).read_text().splitlines()[0].split(",")[: len(columns)] == columns


@pytest.mark.parametrize("name", ["violin_fit_1.pt", "waveguide_fit_1.pt", "performer_1.pt"])
@torch.no_grad()
def test_saved_files_sound_as_they_did(name):
    path, expected = HERE.parent / "files" / name, torch.load(HERE / "sounds.pt", weights_only=True)[name]
    if name.startswith("performer"):
        found = io.load_performer(path)(torch.full((30,), 440.0), torch.full((30,), -20.0), generator=torch.Generator())
    else:
        found = io.load_fit(path).render()
    assert (found[: len(expected)] - expected).norm() < 0.01 * expected.norm()
