"""Taking over a player's habits from a short recording: the shipped player, moved as far as the recording says."""

import copy

import torch

from torchbow._internal.checks import Samples, warn
from torchbow.expression.rendering.player.model import Player, shipped_player
from torchbow.expression.rendering.player.takes import Take, observe
from torchbow.fitting.adam import Adam, descend
from torchbow.music.midi_objects import AnyScore, as_score
from torchbow.synth.reverb import Room

_STEPS, _MOST_STROKES, _FEWEST_STROKES = 60, 400, 8
_HABIT_RATE, _NOISE_RATE, _CURVE_RATE = 0.15, 0.1, 0.004
# The prior's deviations: of the habits, the resonances, the log odds, the noise's logits and the curves' weights.
_HABIT_PRIOR, _RESONANCE_PRIOR, _LEANING_PRIOR, _NOISE_PRIOR, _CURVE_PRIOR = 0.7, 0.4, 2.0, 1.5, 0.03
_NEVER = -20.0  # log odds


def learn_player(
    audio: Samples, sample_rate: int, score: AnyScore | None = None, *, room: Room | None = None, wind: bool = False
) -> Player:
    """The shipped player with the habits of a recording. Twenty seconds are enough.

    Args:
        audio: The recording, ``(samples,)``.
        sample_rate: Sample rate in Hz.
        score: What is played, if it is known. It tells slurs from changes of bow.
        room: The recording's room, as ``learn_instrument`` finds it. Without it, reverb counts as playing.
        wind: Start from the wind player, and not from the string player.

    Returns:
        A player on the CPU.

    Example:
        >>> from torchbow import expression, io
        >>> audio, rate, score = io.load_example()
        >>> fit = expression.play_score(score, player=expression.learn_player(audio, rate, score))
    """
    take = observe(audio, sample_rate, None if score is None else as_score(score), room)
    if take is None:
        raise ValueError("the recording has no clear note to take a manner from; use another")
    if len(take.strokes.starts) < _FEWEST_STROKES:
        warn(f"the recording has under {_FEWEST_STROKES} notes, which show few of the player's habits: give it 20 s")
    return adapted(shipped_player(wind=wind), [take.excerpt(0, _MOST_STROKES)])


@torch.enable_grad()
def adapted(player: Player, takes: list[Take]) -> Player:
    """The most probable copy, under a Gaussian prior round the given one."""
    with torch.inference_mode(False):
        player = copy.deepcopy(player)
        terms, curves = player.terms, player.curves
        torch.nn.init.zeros_(terms.resonances.weight)  # they were another instrument's
        free = [
            (terms.resonances.weight, _HABIT_RATE / 2, _RESONANCE_PRIOR),
            (terms.habits, _HABIT_RATE, _HABIT_PRIOR),
            (terms.leanings, 2 * _HABIT_RATE, _LEANING_PRIOR),
            (terms.noise.logits, _NOISE_RATE, _NOISE_PRIOR),
            (curves.noise.logits, _NOISE_RATE, _NOISE_PRIOR),
            (curves.weights.weight, _CURVE_RATE, _CURVE_PRIOR),
            (curves.weights.bias, 10 * _CURVE_RATE, 10 * _CURVE_PRIOR),
        ]
        adam, means = Adam([(value, rate) for value, rate, _ in free], _STEPS), [x.detach().clone() for x, *_ in free]
        notes = sum(len(take.strokes.starts) for take in takes)
        for _ in range(_STEPS):
            misfit = torch.stack([len(take.strokes.starts) * torch.stack(player._loss(take)).sum() for take in takes])
            strays = [((value - mean) / prior).square().sum() / 2 for (value, _, prior), mean in zip(free, means)]
            descend((misfit.sum() + torch.stack(strays).sum()) / notes, adam)
    return player


@torch.no_grad()
def with_vibrato(player: Player, hz: float, semitones: float) -> Player:
    """Move a shipped player's usual vibrato to an instrument's own."""
    if not semitones:
        player.terms.leanings[0] = _NEVER
        return player
    player.terms.move("vibrato_rate", hz)
    player.terms.move("vibrato_depth", 100 * semitones)
    return player
