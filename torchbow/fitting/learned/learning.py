"""Learning an instrument, with its room, from one player's recording."""

import torch
from torch import Tensor

from torchbow._internal.checks import Samples, warn
from torchbow._internal.tensors import Progress, with_progress
from torchbow.fitting.adam import Adam, descend
from torchbow.fitting.learned.examples import LEAD_FRAMES, Examples, InstrumentLoss, examples_of, initial_instrument
from torchbow.fitting.learned.fluctuation import learn_fluctuation
from torchbow.fitting.learned.gestures import usual_vibrato
from torchbow.fitting.learned.prior import nearest_shipped
from torchbow.fitting.violin.strings import StringAnalysis, analyze_strings
from torchbow.hearing.polyphony import check_solo
from torchbow.music.units import hz_to_midi
from torchbow.synth.controls import InstrumentControls
from torchbow.synth.learned.instrument import Instrument

EXCERPT_FRAMES = 250
STEPS = 300

_BATCH = 3
_FEWEST_KEY_FRAMES = 3
_ENOUGH_FRAMES = 300  # of pitched sound


def learn_instrument(
    audio: Samples,
    sample_rate: int,
    *,
    instrument: str | None = None,
    room: bool = True,
    steps: int = STEPS,
    progress: Progress | None = None,
) -> Instrument:
    """An instrument that sounds like a recording of one player. Twenty seconds with many pitches are enough.

    Where they show little of the vibrato or the fluctuation, those of the nearest shipped instrument fill in.

    Args:
        audio: The recording, ``(samples,)``.
        sample_rate: Sample rate in Hz.
        instrument: ``"violin"``, ``"viola"`` or ``"cello"``: the range, and the body to start from. By default the
            lowest pitches choose it, also for a wind instrument or a voice.
        room: Learn the room too. Otherwise its sound becomes the instrument's noise.
        steps: Steps of gradient descent.
        progress: Told the fraction that is done.

    Returns:
        The instrument, at ``sample_rate``, for :func:`~torchbow.expression.transfer` or
        :func:`~torchbow.expression.play_score`.

    Example:
        >>> import torch
        >>> from torchbow import fitting, io
        >>> audio, rate, _ = io.load_example(sample_rate=16000)
        >>> violin = fitting.learn_instrument(audio, rate, room=False, steps=2)
        >>> violin(torch.full((50,), 330.0), torch.tensor(-20.0)).shape
        torch.Size([8000])
    """
    analysed = checked_for_learning(analyze_strings(audio, sample_rate, instrument))
    examples = examples_of(analysed)
    objective = InstrumentLoss(initial_instrument(analysed, examples, room=room), examples)
    learn(objective, examples, steps, progress)
    return completed(objective, analysed, objective.dried(examples.controls), sample_rate)


@torch.no_grad()
def completed(
    objective: InstrumentLoss,
    analysed: StringAnalysis,
    dry: InstrumentControls,
    sample_rate: int | None = None,
    lean: bool = True,
) -> Instrument:
    """A copy of the instrument at the recording's level, with its vibrato and its fluctuation.

    ``dry`` plays the recording. With ``lean``, what that does not show comes from the nearest shipped instrument.
    """
    instrument = objective.instrument.at_rate(objective.instrument.sample_rate)  # its reverb as long as it has become
    _fill_unheard_keys(instrument, dry)
    prior = nearest_shipped(analysed) if lean else instrument
    vibrato = usual_vibrato(InstrumentControls(*(control[0] for control in dry)), instrument.frame_rate)
    instrument.vibrato.copy_(prior.vibrato if vibrato is None else vibrato)
    instrument.fluctuation = learn_fluctuation(instrument, analysed, dry, prior.fluctuation)
    instrument.loud_db += analysed.gain_db.to(instrument.loud_db)
    return instrument.at_rate(sample_rate or instrument.sample_rate)


def _fill_unheard_keys(instrument: Instrument, dry: InstrumentControls) -> None:
    """They take the mean features of those that were heard. On others the network's answer may be anything."""
    keys = instrument.keys
    places = (hz_to_midi(dry.f0_hz[dry.voicing > 0.5]) - instrument.pitches[0]).cpu()
    frames = (1 - (places[:, None] - torch.arange(len(keys))).abs()).clamp(min=0).sum(0).to(keys)
    mean = frames @ keys / frames.sum().clamp(min=1)
    keys.copy_(keys.where(frames[:, None] >= _FEWEST_KEY_FRAMES, mean))


def checked_for_learning(analysed: StringAnalysis) -> StringAnalysis:
    check_solo(analysed.target, analysed.activations, analysed.voiced)
    if analysed.voiced.sum() < _ENOUGH_FRAMES:
        warn("under 3 s of the recording have a pitch, so the instrument will sound plain: give it 20 s or more")
    return analysed


def random_excerpt(examples: Examples, generator: torch.Generator) -> Examples:
    """Starts beyond the ends are moved back in, so that the ends are heard as often as the middle."""
    last = max(len(examples.measured) - EXCERPT_FRAMES, 0)
    start = int(torch.randint(-EXCERPT_FRAMES // 2, last + EXCERPT_FRAMES // 2, (), generator=generator).clamp(0, last))
    return examples.excerpt(start - LEAD_FRAMES, start + EXCERPT_FRAMES)


def _stacked(excerpts: list[Examples]) -> Examples:
    controls: list[tuple[Tensor, ...]] = list(zip(*(excerpt.controls for excerpt in excerpts)))
    return Examples(InstrumentControls(*map(torch.stack, controls)), torch.stack([x.measured for x in excerpts]))


@torch.enable_grad()
def learn(objective: InstrumentLoss, examples: Examples, steps: int, progress: Progress | None) -> None:
    adam = Adam(objective.learning_rates(), steps)
    generator = torch.Generator().manual_seed(0)
    batch = _BATCH if len(examples.measured) > EXCERPT_FRAMES else 1
    for _ in with_progress(range(steps), progress):
        excerpts = _stacked([random_excerpt(examples, generator) for _ in range(batch)])
        descend(objective(excerpts) + objective.penalty(), adam)
