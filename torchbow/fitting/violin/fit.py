"""From a recording of a violin, viola or cello to its controls."""

from typing import Literal

from torch import Tensor

from torchbow._internal.checks import Samples, as_recording, warn
from torchbow._internal.tensors import Progress
from torchbow.fitting.descent import Loss
from torchbow.fitting.learned.compact import ROUNDS, fit_compactly, undo_early_reflections, with_detail
from torchbow.fitting.learned.learning import completed
from torchbow.fitting.violin.refinement import refine_on_average, refine_on_sound
from torchbow.fitting.violin.strings import StringAnalysis, analyze_strings
from torchbow.hearing.polyphony import check_solo
from torchbow.synth.impulse_responses import from_direct_sound
from torchbow.synth.learned.fit import CompactFit
from torchbow.synth.violin.body import Modes
from torchbow.synth.violin.fit import ViolinFit
from torchbow.synth.violin.string_fit import C

_BODY_SECONDS = 0.5
_AVERAGE_STEPS, _SOUND_STEPS = 14, 20


def fit_violin(
    audio: Samples,
    sample_rate: int,
    *,
    instrument: str = "violin",
    response: Samples | None = None,
    loss: Loss | None = None,
    steps: int | None = None,
    seed: int = 0,
    progress: Progress | None = None,
    room: bool = False,
    method: Literal["gradient", "paper"] = "gradient",
) -> ViolinFit:
    """Analyse a recording in closed form, and refine every control by gradient descent, a passage at a time.

    Where two pitches sound together for 0.15 s or more, the lower one goes to a second string.

    The model and its analysis are those of Koizumi (2013, chapter 6).

    Args:
        audio: The recording, ``(samples,)``.
        sample_rate: Sample rate in Hz.
        instrument: ``"violin"``, ``"viola"`` or ``"cello"``: the range of pitches and the body to start from.
        response: A measured body response at ``sample_rate``, used as it is in place of the modes.
        loss: By default the noise is fitted by its expected spectrum, which suits every draw of it. A loss as in
            :func:`fit` hears the one draw of ``seed``, at 48 kHz if ``sample_rate`` is higher, and takes longer.
        steps: Steps of gradient descent; 0 gives the closed-form analysis.
        seed: Which noise the fit plays.
        progress: Told the fraction that is done.
        room: Fit a room too, so that the tails of the notes are not taken for bow noise.
        method: ``"paper"`` is the closed-form analysis alone, played with the bow noise of eq. 6.24.

    Returns:
        The controls with the body, to be edited and rendered.

    Example:
        >>> from torchbow import fitting, io, music
        >>> audio, rate, _ = io.load_example(sample_rate=16000)
        >>> fit = fitting.fit_violin(audio[:rate], rate, steps=2)
        >>> round(music.hz_to_midi(fit.controls.f0_hz[50]).item())
        62
    """
    audio = as_recording(audio)
    response = _body_response(response, audio, sample_rate)
    if room and loss is not None:
        raise ValueError("a room is fitted on the expected spectrum: leave out the loss")
    if method not in ("gradient", "paper") or (method == "paper" and (room or loss is not None or steps)):
        raise ValueError(f"the method is gradient, or paper without a room, a loss or steps; not {method!r} with these")
    steps = 0 if method == "paper" else steps
    analysed = analyze_strings(audio, sample_rate, instrument, response)
    violin, strings, hall = analysed.violin, analysed.strings, None
    if room:
        _check_notes(analysed)
        objective, examples = fit_compactly(analysed, room, ROUNDS if steps is None else steps, progress)
        violin, hall = objective.instrument.violin, objective.instrument.room
        strings = undo_early_reflections(with_detail(objective, examples), hall)
    elif not analysed.voiced.any():
        warn(f"no {instrument} pitch was found, so the fit holds only noise or silence")
    if not room and steps != 0 and loss is None:
        refine_on_average(violin, strings, analysed.target, steps or _AVERAGE_STEPS, progress)
    elif steps != 0 and loss is not None:
        refine_on_sound(violin, strings, analysed.target, loss, steps or _SOUND_STEPS, seed, progress)
    first, second = _apart(strings, analysed.gain_db)
    return ViolinFit(
        controls=first,
        frame_rate=violin.frame_rate,
        sample_rate=sample_rate,
        length=len(audio),
        instrument=instrument,
        modes=Modes(*(x.detach() for x in violin.body.modes)),
        attack=violin.attack_noise.posterior,
        response=response,
        seed=seed,
        double_stop=second,
        paper_noise=method == "paper",
    ).with_room(hall)


def fit_compact(
    audio: Samples,
    sample_rate: int,
    *,
    instrument: str = "violin",
    response: Samples | None = None,
    room: bool = False,
    steps: int = ROUNDS,
    seed: int = 0,
    progress: Progress | None = None,
) -> CompactFit:
    """Learn an instrument from a recording, and find eight controls a frame with which it plays that recording.

    Args:
        audio: The recording, ``(samples,)``.
        sample_rate: Sample rate in Hz.
        instrument: ``"violin"``, ``"viola"`` or ``"cello"``: the range of pitches and the body to start from.
        response: A measured body response at ``sample_rate``, used as it is in place of the modes.
        room: Learn the room too.
        steps: Steps of gradient descent.
        seed: Which noise the fit plays.
        progress: Told the fraction that is done.

    Returns:
        The controls with the learned instrument.

    Example:
        >>> from torchbow import fitting, io
        >>> audio, rate, _ = io.load_example(sample_rate=16000)
        >>> fitting.fit_compact(audio[:rate], rate, steps=2).controls.brightness.ndim
        1
    """
    audio = as_recording(audio)
    analysed = analyze_strings(audio, sample_rate, instrument, _body_response(response, audio, sample_rate))
    _check_notes(analysed)
    objective, examples = fit_compactly(analysed, room, steps, progress)
    learned = completed(objective, analysed, examples.controls, sample_rate)
    first, second = _apart(undo_early_reflections(examples.controls, learned.room), analysed.gain_db)
    frame_rate = analysed.violin.frame_rate
    return CompactFit(first, frame_rate, sample_rate, len(audio), learned, seed=seed, double_stop=second)


def _check_notes(analysed: StringAnalysis) -> None:
    check_solo(analysed.target, analysed.activations, analysed.voiced)


def _body_response(response: Samples | None, audio: Tensor, sample_rate: int) -> Tensor | None:
    if response is None:
        return None
    return from_direct_sound(as_recording(response).detach().float().to(audio.device), sample_rate, _BODY_SECONDS)


def _apart(strings: C, gain_db: Tensor) -> tuple[C, C | None]:
    """The first string and the second, if there is one, at the recording's own level."""
    strings = strings._replace(level_db=strings.level_db + gain_db)

    def string(k: int) -> C:
        return type(strings)(*(control[k] for control in strings))

    return string(0), string(1) if len(strings.level_db) > 1 else None
