"""The accompanist beside the paper's controller, its expression on human performances, and the time of a step."""

import time
from itertools import product

import numpy as np
import scipy.signal
import torch
from harness import data, row, run, table

from torchbow import io
from torchbow.accompaniment import Accompanist, BeatController, Degrees, extract_expression, written_expression
from torchbow.accompaniment.accompanist import HOP
from torchbow.accompaniment.recorded import hear_audio, hear_notes, performed, play_along
from torchbow.alignment import Arrival, AudioFollower, MidiFollower
from torchbow.alignment.symbolic import match_notes
from torchbow.music import Notes, Score
from torchbow.synth.realtime.piano import LivePiano

RATE, LOOP_BLOCK = 16000, 640  # the block is shorter than the latency, so nothing is heard before it is decided


def labelled_chords(path):
    """The beats of a duo player's chords, grace notes aside, and when they were played."""
    notes = np.genfromtxt(path, delimiter="\t", names=True)
    notes = notes[(notes["beat_end"] > notes["beat"]) & (notes["onset_s"] >= 0)]
    beats = np.unique(notes["beat"])
    return beats, np.array([np.median(notes["onset_s"][notes["beat"] == beat]) for beat in beats])


def opening_bpm(beats, times):
    return 240 / np.diff(np.interp(beats[0] + np.array([0, 4]), beats, times))[0]


def duo_takes(piece="brahms"):
    """Each primo, with the secondo of the next take as its rehearsal."""
    takes = data(f"duos/{piece}*/*_primo.tsv")
    for take, other in zip(takes, takes[1:] + takes[:1]):
        solo, part = (io.load_score(take.with_name(f"score_{name}.mid")) for name in ("primo", "secondo"))
        rehearsal = io.load_score(str(other).replace("primo.tsv", "secondo.mid")).notes
        beats, times = labelled_chords(take)
        hearing = hear_notes(
            MidiFollower(solo, bpm=opening_bpm(beats, times)), io.load_score(take.with_suffix(".mid")).notes
        )
        yield solo, extract_expression(rehearsal, part), list(hearing), beats, times


def chorales():
    from alignment import labelled

    for stem in data("bach10/*_violin.flac"):
        solo, index, times = labelled(stem)
        lower = [
            io.load_score(stem.with_name(stem.stem.replace("violin", v) + ".score.mid"))
            for v in ("clarinet", "saxophone", "bassoon")
        ]
        notes = Notes.from_rows(note for score in lower for note in score.notes.rows())
        part = Score.from_notes(notes, bpm=float(60 * solo.end_beats[-1] / solo.notes.offsets[-1]))
        yield solo, part, io.load_audio(stem, sample_rate=RATE).samples, solo.beats.numpy()[index], times


def violin_takes():
    for solo, part, audio, beats, times in chorales():
        hearing = hear_audio(AudioFollower(solo, bpm=opening_bpm(beats, times), accompaniment=part), audio)
        yield solo, written_expression(part), list(hearing), beats, times


def asynchronies(takes, bpm=None, **options):
    """Accompanist less soloist, wherever both have a note."""
    errors = []
    for solo, expression, hearing, beats, times in takes:
        accompanist = Accompanist(solo, expression, bpm=bpm or opening_bpm(beats, times), latency=0.05, **options)
        list(play_along(accompanist, hearing))
        played = {round(beat, 2): when for beat, when in accompanist.log}
        shared = set(expression.score.beats.numpy().round(2))
        errors += [played.get(beat, np.inf) - when for beat, when in zip(beats.round(2), times) if beat in shared]
    return np.array(errors)


def together():
    table("50 ms of latency", "median asynchrony, ms", "within 100 ms", "within 300 ms")
    duos = [*duo_takes("brahms"), *duo_takes("mozart")]
    for name, takes in (("piano duos, MIDI", duos), ("Bach10 violin, audio", list(violin_takes()))):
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
        *(torch.stack(list(map(on_beats, data(f"duos/brahms*/*_{name}.tsv")))) for name in ("primo", "secondo"))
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
        expression = extract_expression(played.notes, score)
        partners = match_notes(played.notes, score)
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


def rehearsal():
    """Each take of the duo, with none, one and all of the other takes of its soloist as rehearsals."""
    played = [io.load_score(path.with_suffix(".mid")).notes for path in data("duos/brahms*/*_primo.tsv")]
    takes = list(duo_takes())
    table("piano duo: rehearsals", "median asynchrony, ms", "mean, up to 300 ms", "the same with the part as written")
    for count in (0, 1, len(played) - 1):
        results = []
        for as_written in (False, True):
            errors = []
            for k, (solo, expression, *rest) in enumerate(takes):
                take = solo, written_expression(expression.score) if as_written else expression, *rest
                errors += list(np.abs(asynchronies([take], rehearsals=(played * 2)[k + 1 : k + 1 + count])))
            results.append([round(1000 * x, 1) for x in (np.median(errors), np.minimum(errors, 0.3).mean())])
        row(count, *results[0], " and ".join(map(str, results[1])))


def in_a_loop(solo, part, audio, bpm, gain, room):
    """The accompanist, whose own piano comes back through a room at ``gain``; and that sound at a gain of one."""
    accompanist = Accompanist(solo, written_expression(part), bpm=bpm, latency=0.05)
    follower = AudioFollower(solo, bpm=bpm, accompaniment=part)
    piano = LivePiano(part.notes.pitches.tolist(), RATE)
    back, block = np.zeros(len(audio) + len(room) + LOOP_BLOCK, np.float32), LOOP_BLOCK
    for start in range(0, len(audio) - block, block):
        back[start : start + block + len(room) - 1] += scipy.signal.fftconvolve(piano.render(start / RATE, block), room)
        heard = follower.steps_through(audio[start : start + block] + gain * back[start : start + block])
        for hop, arrival in enumerate(heard, 1):
            now = start / RATE + hop / 100
            for event in accompanist.step(now, [arrival] if arrival else []) + accompanist.step(now + HOP):
                piano.play(*event)
                if event.kind != "pedal":
                    follower.expect(event.time, event.pitch, event.kind == "on")
    return accompanist, back


def closed_loop():
    room = io.load_audio(data("rooms/seminar.flac")[0], sample_rate=RATE).samples
    room = room[room.abs().argmax() :][:RATE].numpy()
    errors = {"no loudspeaker": [], "as loud as the violin": []}
    for solo, part, audio, beats, times in chorales():
        gain, shared = 0.0, np.isin(beats.round(2), part.beats.numpy().round(2))
        for found in errors.values():
            accompanist, back = in_a_loop(solo, part, audio.numpy(), opening_bpm(beats, times), gain, room)
            played = {round(beat, 2): when for beat, when in accompanist.log}
            gain = float(audio.std()) / back.std()
            found += [abs(played.get(beat, np.inf) - when) for beat, when in zip(beats[shared].round(2), times[shared])]
    table("Bach10 violin, in a closed loop", "median asynchrony, ms", "within 300 ms")
    for name, found in errors.items():
        row(name, round(1000 * np.median(found)), f"{np.mean(np.array(found) <= 0.3):.1%}")


def jumps():
    """Stretches of 8 s from anywhere in each concert, until the follower reports a note at its true time."""
    table("after a jump", "back within, s: median", "90th percentile")
    for name, stop in (("after a stop of a second", 1.0), ("without a stop", 0.0)):
        random, waits = np.random.default_rng(0), []
        for labels in data("concert/*.notes.csv"):
            notes = np.genfromtxt(labels, delimiter=",", names=True)
            stem = labels.name.split(".")[0]
            (path,) = (path for path in data(f"concert/{stem}.*") if path.suffix in (".mp3", ".opus"))
            audio = io.load_audio(path, sample_rate=RATE).samples
            solo = Score.from_notes(Notes.from_rows(zip(notes["beat"] / 2, notes["end_beat"] / 2, notes["pitch"])))
            starts = random.choice(notes["onset"][notes["onset"] < len(audio) / RATE - 9], 6) - 0.03
            pieces = [torch.cat([audio[int(s * RATE) :][: 8 * RATE], torch.zeros(int(stop * RATE))]) for s in starts]
            heard = [(now, a) for now, a in hear_audio(AudioFollower(solo), torch.cat(pieces)) if a]
            for k, start in enumerate(starts):
                zero = k * (8 + stop)
                right = (
                    now - zero for now, a in heard if zero < a.time < zero + 8 and _is_right(a, start - zero, notes)
                )
                waits.append(next(right, 8.0))
        row(name, *np.percentile(waits, [50, 90]).tolist())


def _is_right(arrival, shift, notes):
    """Whether the eight notes up to it are those that were played. A repeat's two passes cannot be told apart."""
    true = np.abs(notes["onset"] - arrival.time - shift).argmin()
    found = notes["beat"].searchsorted(arrival.beat - 1e-3)
    true = notes["beat"].searchsorted(notes["beat"][true])
    return np.array_equal(notes["pitch"][true : true + 8], notes["pitch"][found : found + 8])


def speed():
    random = np.random.default_rng(0)
    pitches = 60 + np.abs(np.cumsum(random.integers(-3, 4, 10000)) % 40 - 20)
    phase = 2 * np.pi * np.cumsum(np.repeat(440 * 2 ** ((pitches[:100] - 69) / 12), 4000)) / RATE
    audio = sum(np.sin(n * phase) / n for n in range(1, 8))
    torch.set_num_threads(1)
    table("a step, with the sound on", "notes", "hop, ms", "mean, ms", "99th percentile, ms", "share of the hop")
    for name, count in product(("MIDI", "audio"), (100, 10000)):
        solo = Score.from_notes(Notes.from_rows((k / 4, (k + 1) / 4, pitch) for k, pitch in enumerate(pitches[:count])))
        if name == "MIDI":
            follower, hop = MidiFollower(solo), HOP
            hearing = (
                (k * hop, None if k % 50 else follower.step(k * hop, int(pitches[k // 50]))) for k in range(5000)
            )
        else:
            follower, hop = AudioFollower(solo), 0.02  # the ear's step
            hearing = (
                (k * hop, next(filter(None, [*follower.steps_through(x)]), None))
                for k, x in enumerate(audio.reshape(-1, 320), 2)
            )
        accompanist = Accompanist(solo, written_expression(solo))
        piano = LivePiano(pitches.tolist(), 48000)
        marks = [time.perf_counter()]
        for now, arrival in hearing:
            for event in accompanist.step(now, [arrival] if arrival else []):
                piano.play(*event)
            piano.render(now, round(48000 * hop))
            marks.append(time.perf_counter())
        slow = np.percentile(np.diff(marks), 99)
        row(name, count, 1000 * hop, 1000 * np.diff(marks).mean(), 1000 * slow, f"{slow / hop:.0%}")


if __name__ == "__main__":
    run(together, rehearsal, closed_loop, jumps, coefficients, musician, timed=[speed])
