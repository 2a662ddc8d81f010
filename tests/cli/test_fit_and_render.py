from pathlib import Path

import pytest
from sounds import dominant_hz, tone

from torchbow.cli import _torchbow
from torchbow.io import load_audio, save_audio


@pytest.mark.parametrize("rate", [8000, 22050, 96000])
def test_a_plain_render_has_the_recordings_rate_and_length(run, rate):
    save_audio("take.wav", tone(57, 0.333, rate=rate), rate)
    run("fit take.wav --instrument cello --steps 2 --loss mfcc -o take.pt --plot take.png")
    run("render take.pt -o plain.wav")
    run("render take.pt --transpose -12 --stretch 2 -o low.flac")
    (plain, plain_rate), (low, _) = load_audio("plain.wav"), load_audio("low.flac")
    assert (len(plain), plain_rate, len(low)) == (round(0.333 * rate), rate, 2 * len(plain))
    assert dominant_hz(low, rate, high=150) == pytest.approx(110, abs=0.5)
    assert Path("take.png").read_bytes().startswith(b"\x89PNG")


def test_one_bad_file_does_not_stop_a_folder(run):
    for name in ("a.wav", "c.wav", "c.flac"):
        save_audio(f"in/{name}", tone(69, 0.2), 16000)
    Path("in/b.wav").write_text("not audio")
    assert "b.wav: is not audio" in run("fit in --steps 0 -o out", 1)
    assert sorted(path.name for path in Path("out").iterdir()) == ["a.pt", "c.flac.pt", "c.wav.pt"]


@pytest.mark.parametrize(
    ("line", "status", "words"),
    [
        ("fit missing.wav -o a.pt", 1, "missing.wav: no such file"),
        ("fit take.wav -o take.wav", 1, "also an input"),
        ("fit take.wav -o take.wav/a.pt --steps 0", 1, "cannot be written"),
        ("fit take.wav -o a.pt --device abacus", 1, "--device cpu"),
        ("fit take.wav --instrument kazoo -o a.pt", 2, "kazoo"),
        ("render take.wav -o a.wav", 1, "take.wav: "),
        ("render a.pt -o a.txt", 1, "a.txt: has no ending"),
    ],
)
def test_a_mistake_gets_one_line_and_harms_nothing(run, line, status, words):
    save_audio("take.wav", tone(69, 0.2), 16000)
    said = run(line, status)
    assert words in said
    assert said.count("\n") == 1
    assert len(load_audio("take.wav").samples) == 3200


@pytest.mark.parametrize("name", _torchbow.commands)
def test_help_has_an_example_and_a_device(run, name):
    said = run(f"{name} --help")
    assert f"Example: torchbow {name}" in said
    assert "--device" in said


def test_a_clarinet_by_the_grid_with_its_picture_and_by_gradient_with_intervals(run):
    save_audio("take.wav", tone(69, 0.4), 16000)
    run("fit take.wav --instrument clarinet --method grid --distance mean --plot map.png -o grid.pt")
    assert "pressure" in run(
        "fit take.wav --instrument clarinet --free pressure,noise --posterior --plot fit.png -o a.pt"
    )
    run("render grid.pt -o grid.wav")
    assert dominant_hz(load_audio("grid.wav").samples) == pytest.approx(440, abs=2)
    assert Path("map.png").stat().st_size > 5000
    assert "--method grid does not go" in run("fit take.wav --method grid -o b.pt", 2)
