"""Every command on a stand-in device, with real values, against the same on the CPU."""

from pathlib import Path

import numpy as np
import pytest
import torch
from sounds import play
from standin import StandIn

from torchbow import cli, features, fitting, io, ops
from torchbow.music import Notes

ROWS = [(0.2 + 0.3 * k, 0.48 + 0.3 * k, pitch) for k, pitch in enumerate([62, 67, 64, 69, 66])]
LINES = [
    "fit take.wav --steps 2 -o out/fit.pt --plot out/fit.png",
    "fit duet.wav --steps 1 --body body.wav -o out/fit.pt",
    "fit note.wav --instrument clarinet --steps 1 -o out/fit.pt --plot out/fit.png",
    "fit note.wav --instrument bowed --method grid -o out/fit.pt --plot out/fit.png",
    "render violin.pt --transpose 2 --stretch 1.1 -o out/sound.wav",
    "render waveguide.pt -o out/sound.wav",
    "render score.mid -o out/sound.wav",
    "render score.mid --like violin.pt --manner feroce -o out/sound.wav",
    "render score.mid --like violin --room body.wav -o out/sound.wav",
    "transfer take.wav --to violin -o out/sound.wav",
    "fit take.wav --room --steps 1 -o out/fit.pt",
    "fit duet.wav --compact --steps 1 -o out/fit.pt --plot out/fit.png",
    "adapt piano.wav piano.mid -o out/piano.model",
    "onsets take.wav -o out/onsets.csv",
    "onsets take.wav --method paper -o out/onsets.csv",
    "align take.wav score.mid -o out/notes.csv",
    "align take.wav score.mid --method paper -o out/notes.csv",
    "analyze take.wav score.mid -o out",
    "analyze take.wav -o out",
    "compare take.wav take.wav --score score.mid -o out",
    "retime take.wav score.mid --levels 1 -o out/sound.wav",
    "retime take.wav score.mid --method paper -o out/sound.wav",
    "pitch take.wav --voices 1 -o out/pitch.txt",
    "pitch duet.wav -o out/pitch.txt --midi out/pitch.mid --stems out",
    "transcribe take.wav -o out/notes.mid --csv out/notes.csv --plot out/roll.png",
    "accompany score.mid score.mid --input take.wav -o out/part.mid --log out/log.csv",
]
ELSEWHERE = {"demo", "check", "train", "export"}  # below, with the other tests of Lightning, and on the CPU alone


@pytest.fixture(autouse=True)
def inputs(run, monkeypatch, piano_pairs):
    monkeypatch.setattr("torchbow.fitting.learned.compact.STEPS", 2)
    io.save_audio("piano.wav", io.load_audio(piano_pairs / "0.flac").samples[:48000], 16000)
    Path("piano.mid").write_bytes((piano_pairs / "0.mid").read_bytes())
    take = play(ROWS, vibrato=0.1)
    io.save_audio("take.wav", take, 16000)
    io.save_audio("note.wav", take[:8000], 16000)
    io.save_audio("duet.wav", play([(0.1, 0.8, 62), (0.1, 0.8, 71)]), 16000)
    io.save_audio("body.wav", torch.randn(200) * 0.97 ** torch.arange(200), 16000)
    io.save_midi("score.mid", Notes.from_rows(ROWS))
    for kind in ("violin", "waveguide"):
        Path(f"{kind}.pt").write_bytes((Path(__file__).parents[1] / f"files/{kind}_fit_1.pt").read_bytes())


def contents(path):
    """A file as numbers, and how far they may differ."""
    if path.suffix in (".wav", ".pt"):
        fit = io.load_fit(path) if path.suffix == ".pt" else None
        audio, rate = (fit.render(), fit.sample_rate) if fit else io.load_audio(path)
        return features.Loudness(rate, hop=0.05)(audio).clamp(min=-60).numpy(), 1.0 if path.stem != "new_tune" else 2.0
    if path.suffix == ".model":
        return io.load_model(path).rolls(io.load_audio("piano.wav").samples[:16000]).onset.numpy(), 0.05
    if path.suffix == ".mid":
        return np.array(io.load_score(path, part="all").notes.rows()), 0.011
    if path.suffix == ".csv":
        return np.genfromtxt(path, delimiter=",", skip_header=1, ndmin=2)[:, :6], 0.05
    if path.name == "analysis.labels.txt":
        return np.genfromtxt(path, delimiter="\t", usecols=(0, 1), encoding="utf-8"), 0.05
    if path.suffix == ".txt":
        return np.array(path.read_text().split(), float), 0.1
    return np.array(path.stat().st_size > 1000, float), 0


def assert_same_files(folder, other):
    names = sorted(path.name for path in Path(folder).iterdir())
    assert names == sorted(path.name for path in Path(other).iterdir())
    for name in names:
        (found, tolerance), (expected, _) = (contents(Path(place) / name) for place in (folder, other))
        if name == "new_tune.wav":  # its last note's end follows the fit
            assert abs(len(found) - len(expected)) <= 1
            found, expected = found[: len(expected)], expected[: len(found)]
        np.testing.assert_allclose(found, expected, atol=tolerance, rtol=0, err_msg=name)


def test_no_command_is_left_out():
    assert {line.split()[0] for line in LINES} | ELSEWHERE == set(cli._torchbow.commands)


@pytest.mark.parametrize("line", LINES)
def test_a_command_gives_what_it_gives_on_the_cpu(run, brief_learning, line):
    run(f"{line} --device cpu")
    Path("out").rename("cpu")
    for kind in ("cuda", "mps"):
        with StandIn(kind):
            run(f"{line} --device {kind}")
        assert_same_files(Path("out").rename(kind), "cpu")


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("analyze note.wav --method paper -o out", "wrote"),
        ("fit note.wav --instrument clarinet --free pressure --steps 1 --posterior -o out.pt", "credible"),
    ],
)
def test_the_samplers_run(run, few_sweeps, monkeypatch, line, said):
    monkeypatch.setattr("torchbow.fitting.waveguide.posterior._ROUNDS", 1)
    with StandIn("mps"):
        assert said in run(f"{line} --device mps")


def test_the_demo(run, brief_learning):
    assert "FluidR3" in run("demo --device cpu")
    made = Path("torchbow-demo")
    (original, rate), (played, _) = (io.load_audio(made / f"{name}.wav") for name in ("original", "resynthesis"))
    assert fitting.SpectralLoss(rate)(played, original) < 2
    assert all(
        (made / name).exists() for name in ("transposed.wav", "fit.png", "report.html", "retimed.wav", "new_tune.wav")
    )
    with StandIn("mps"):
        run("demo --device mps -o mps")
    assert_same_files("mps", made)


def test_analyze_waits_for_the_device_no_more_often_on_more_notes(run):
    def host_reads(repeats):
        io.save_audio("long.wav", play(ROWS).repeat(repeats), 16000)
        with StandIn() as stand_in:
            run("analyze long.wav -o out --device cuda")
        return stand_in.host_reads

    assert host_reads(3) <= host_reads(1) + 2 < 60


def test_check_passes_a_sound_device_and_names_what_a_broken_one_gets_wrong(run, monkeypatch):
    def soft_dtw(cost, right=ops.soft_dtw):
        return right(cost if cost.is_cpu else 1.1 * cost)

    def hmm_viterbi(emission, *others, right=ops.hmm_viterbi):
        if not emission.is_cpu:
            raise NotImplementedError("no such kernel")
        return right(emission, *others)

    monkeypatch.setattr(ops, "soft_dtw", soft_dtw)
    monkeypatch.setattr(ops, "hmm_viterbi", hmm_viterbi)
    with StandIn("mps"):
        *rows, verdict = run("check --device mps", 1).splitlines()[1:]
    failed = {row.split()[0]: row for row in rows if not row.endswith(" ok")}
    assert set(failed) == {"soft_dtw", "hmm_viterbi"}, failed
    assert "DIFFERS" in failed["soft_dtw"] and "no such kernel" in failed["hmm_viterbi"]
    assert verdict.startswith(f"2 of {len(rows)} trials fail")
