"""The accompanist beside the paper's controller, its expression on human performances, and the time of a step."""

import time

import numpy as np
import torch
from harness import data, row, run, table

from torchbow import io
from torchbow.accompaniment import Accompanist, BeatController, Degrees, extract_expression, written_expression
from torchbow.accompaniment.accompanist import HOP
from torchbow.accompaniment.recorded import hear_audio, hear_notes, performed, play_along
from torchbow.alignment import Arrival, AudioFollower, MidiFollower
from torchbow.alignment.symbolic import match_notes
from torchbow.music import Notes, Score


def labelled_chords(path):
    """The beats of a duo player's chords, grace notes aside, and when they were played."""
    notes = np.genfromtxt(path, delimiter="\t", names=True)
    notes = notes[(notes["beat_end"] > notes["beat"]) & (notes["onset_s"] >= 0)]
    beats = np.unique(notes["beat"])
    return beats, np.array([np.median(notes["onset_s"][notes["beat"] == beat]) for beat in beats])


def opening_bpm(beats, times):
    return 240 / np.diff(np.interp(beats[0] + np.array([0, 4]), beats, times))[0]


def duo_takes():
    """Each primo, with the secondo of the next take as its rehearsal."""
    takes = data("duos/*/*_primo.tsv")
    for take, other in zip(takes, takes[1:] + takes[:1]):
        solo, part = (io.load_score(take.with_name(f"score_{name}.mid")) for name in ("primo", "secondo"))
        rehearsal = io.load_score(str(other).replace("primo.tsv", "secondo.mid")).notes
        beats, times = labelled_chords(take)
        hearing = hear_notes(
            MidiFollower(solo, bpm=opening_bpm(beats, times)), io.load_score(take.with_suffix(".mid")).notes
        )
        yield solo, extract_expression(rehearsal, part), list(hearing), beats, times


def violin_takes():
    from alignment import labelled

    for stem in data("bach10/*_violin.flac"):
        solo, index, times = labelled(stem)
        lower = [
            io.load_score(stem.with_name(stem.stem.replace("violin", v) + ".score.mid"))
            for v in ("clarinet", "saxophone", "bassoon")
        ]
        notes = Notes.from_rows(note for score in lower for note in score.notes.rows())
        part = Score.from_notes(notes, bpm=float(60 * solo.end_beats[-1] / solo.notes.offsets[-1]))
        beats = solo.beats.numpy()[index]
        hearing = hear_audio(
            AudioFollower(solo, bpm=opening_bpm(beats, times)), io.load_audio(stem, sample_rate=16000).samples
        )
        yield solo, written_expression(part), list(hearing), beats, times


def asynchronies(takes, **options):
    """Accompanist less soloist, wherever both have a note."""
    errors = []
    for solo, expression, hearing, beats, times in takes:
        accompanist = Accompanist(solo, expression, bpm=opening_bpm(beats, times), latency=0.05, **options)
        list(play_along(accompanist, hearing))
        played, shared = (
            {round(beat, 2): when for beat, when in accompanist.log},
            set(expression.score.beats.numpy().round(2)),
        )
        errors += [played.get(beat, np.inf) - when for beat, when in zip(beats.round(2), times) if beat in shared]
    return np.array(errors)


def together():
    table("50 ms of latency", "median asynchrony, ms", "within 100 ms", "within 300 ms")
    for name, takes in (("piano duo, MIDI", list(duo_takes())), ("Bach10 violin, audio", list(violin_takes()))):
        for method in ("default", "paper"):
            errors = asynchronies(takes, method=method)
            shares = np.abs(errors) <= 0.1, np.abs(errors) <= 0.3
            row(
                f"{name}: {method}",
                round(1000 * np.median(np.abs(errors))),
                *(f"{share.mean():.0%}" for share in shares),
            )


def coefficients():
    def on_beats(path):
        beats, times = labelled_chords(path)
        return torch.tensor([dict(zip(beats, times)).get(beat, np.nan) for beat in range(250)])

    controller = BeatController().regress(
        *(torch.stack(list(map(on_beats, data(f"duos/*/*_{name}.tsv")))) for name in ("primo", "secondo"))
    )
    table("regression on the duo", "α", "β")
    row("eq. 4", controller.alpha.item(), controller.beta.item())


def with_matching_soloist(score, expression, degree):
    """The accompanist and its notes, against a soloist who plays the chords just when it would."""
    accompanist = Accompanist(score, expression, degrees=Degrees(0, degree, degree, degree))
    times = accompanist.plan.planned + expression.start + 10
    hearing = [(when, Arrival(k, beat, when)) for k, (beat, when) in enumerate(zip(accompanist.plan.beats, times))]
    return accompanist, performed(play_along(accompanist, hearing))[0]


def musician():
    beat_errors, rows = [], {degree: [] for degree in (0, 0.25, 0.5, 0.75, 1)}
    for folder in data("asap/*"):
        score, played = (io.load_score(folder / f"{name}.mid", part="all") for name in ("score", "performance"))
        expression, partners = extract_expression(played.notes, score), match_notes(played.notes, score)
        written, true = (np.loadtxt(folder / f"{name}_beats.txt", usecols=0) for name in ("score", "performance"))
        beats = np.interp(written, score.notes.onsets, score.beats)
        whole = np.abs(beats - beats.round()) < 0.01
        beat_errors += list(np.abs(expression.beat_times.numpy()[beats[whole].round().astype(int)] - true[whole]))
        own = played.notes[partners[partners >= 0]]
        for degree, results in rows.items():
            accompanist, notes = with_matching_soloist(score, expression, degree)
            lengths = np.diff([when for beat, when in accompanist.log if beat % 1 == 0])
            gaps = (notes.onsets - 10 - own.onsets[:, None]).abs().where(notes.pitches == own.pitches[:, None], 9)
            results.append((np.std(lengths) / np.mean(lengths), float((gaps.amin(1) < 0.01).float().mean())))
    table("ASAP, 12 performances", "variation of the beat length", "notes within 10 ms of the pianist's")
    for degree, results in rows.items():
        row(f"all degrees at {degree}", *(f"{share:.1%}" for share in np.mean(results, 0)))
    print(f"\nExtracted beats within 50 ms of ASAP's annotations: {np.mean(np.array(beat_errors) < 0.05):.1%}")


def speed():
    random = np.random.default_rng(0)
    pitches = 60 + np.abs(np.cumsum(random.integers(-3, 4, 10000)) % 40 - 20)
    solo = Score.from_notes(Notes.from_rows((k / 4, (k + 1) / 4, pitch) for k, pitch in enumerate(pitches)))
    phase = 2 * np.pi * np.cumsum(np.repeat(440 * 2 ** ((pitches[:240] - 69) / 12), 4000)) / 16000
    audio = torch.tensor(sum(np.sin(n * phase) / n for n in range(1, 8)))
    table("steps on a score of 10,000 notes", "hop, ms", "99th percentile, ms", "share of the hop")
    for name, hop, hearing in (
        ("MIDI", HOP, hear_notes(MidiFollower(solo), solo.notes[:2000])),
        ("audio", 0.01, hear_audio(AudioFollower(solo), audio)),
    ):
        accompanist, marks = Accompanist(solo, written_expression(solo)), [time.perf_counter()]
        for now, arrival in hearing:
            accompanist.step(now, [arrival] if arrival else [])
            marks.append(time.perf_counter())
        slow = np.percentile(np.diff(marks), 99)
        row(name, 1000 * hop, 1000 * slow, f"{slow / hop:.0%}")


if __name__ == "__main__":
    run(together, coefficients, musician, speed)
