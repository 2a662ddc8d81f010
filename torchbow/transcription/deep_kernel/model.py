"""The default piano model: one sparse variational GP for all keys, over a small network's features."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from torchbow._internal.checks import check_audio
from torchbow._internal.devices import sample_like
from torchbow._internal.precision import full_precision, takes_half
from torchbow.features.constant_q import VariableQ
from torchbow.features.keywise import KeywiseNet, compressed
from torchbow.music.notes import Notes
from torchbow.music.rolls import KEYS, Rolls
from torchbow.transcription.base import Excerpt, PedalledExcerpt, Transcriber
from torchbow.transcription.decoding import decode_notes
from torchbow.transcription.deep_kernel.cells import MEMORY, cell_inputs, context_size
from torchbow.transcription.deep_kernel.correction import CorrectionGP
from torchbow.transcription.deep_kernel.novelty import FOLDS, Novelty
from torchbow.transcription.deep_kernel.pedal_net import PEDAL_REACH, PedalNet, end_loss
from torchbow.transcription.deep_kernel.predictive import Predictive, SavedGP
from torchbow.transcription.deep_kernel.velocity_net import VELOCITY_REACH, VelocityNet
from torchbow.transcription.prediction import Prediction

_REACH = 44  # frames to either side that the spectra and the network see
_FLOOR, _COMPRESSION = 1e-4, 3.0  # an amplitude 60 dB under conditioned audio, and what brings the logarithms near one
_NEVER = 2e-5  # keeps the logits finite
_POSSIBLE = 0.05  # the probability from which an onset is looked at more closely
_FAMILIAR = 384  # inducing points that sum up what piano notes are like
_SAMPLED = 2048  # cells of a batch that the GP sees
_CELLS = 2e6  # independent cells that the training data is taken to be worth, against the GP's prior
_WEIGHTS = (1.0, 3.0)  # of the frame and onset terms
_VELOCITY_WEIGHT = 0.3
_GP_WEIGHT = 0.3  # of its bound, beside the loss of the linear head
_EASY_CELL = 0.02  # the loss that any cell is taken to have when cells are drawn, so that easy ones are seen too
_VELOCITY_SPAN = 6.0  # of the latent function, from the softest to the loudest
_FORGIVEN = 0.8  # of the velocity error that a whole excerpt shares: a recording's level is arbitrary
_GAMMAS = 4, 22  # Hz: one spectrum resolves the bass, and the other times attacks
_DILATIONS = 1, 2, 4, 8, 16, 2


class DeepKernelGP(Transcriber):
    """Frame, onset and velocity of every key, as the predictions of one sparse GP.

    A linear head on the same features learns beside it. It trains the network on every cell, and points
    the GP to the cells that are hard; it takes no part in prediction unless ``linear_head`` is set.

    Args:
        width: Features a key.
        inputs: Dimensions that the GP sees.
        inducing: Inducing points.
        linear_head: Predict with the linear head, to measure what the GP adds.
        familiar: Inducing points of the GP whose variance tells other sounds from a piano, if it has one.
        corrected: Inducing points of the GP that adapts it to one piano, if it has one.
        looks_ahead: Whether that GP also sees what follows each cell.
        touch: Width of the network that gives a second opinion on velocities, if it has one.
        pedal: Width of the network that hears the keys' releases and the pedal, if it has one.

    Example:
        >>> from torchbow import io
        >>> audio, _, _ = io.load_example(sample_rate=16000)
        >>> io.load_model()(audio[:16000]).onset.shape[-1]
        88
    """

    hop_samples = 384
    parallel = streams = True
    choices: ClassVar[Mapping[str, Sequence[float]]] = {
        "onset": (0.25, 0.35, 0.45, 0.5, 0.55, 0.65, 0.75),
        "frame": (0.15, 0.25, 0.35, 0.5, 0.6, 0.7, 0.8),
    }

    def __init__(
        self,
        *,
        width: int = 48,
        inputs: int = 8,
        inducing: int = 32,
        linear_head: bool = False,
        familiar: int = 0,
        corrected: int = 0,
        looks_ahead: bool = False,
        touch: int = 0,
        pedal: int = 0,
    ) -> None:
        super().__init__(width=width, inputs=inputs, inducing=inducing, linear_head=linear_head)
        extras = {"familiar": familiar, "corrected": corrected, "looks_ahead": looks_ahead, "touch": touch}
        self.options |= {name: value for name, value in (extras | {"pedal": pedal}).items() if value}
        self.touch = VelocityNet(touch) if touch else None
        self.novelty = Novelty(width, familiar) if familiar else None
        self.correction = CorrectionGP(width + context_size(looks_ahead), 3, corrected) if corrected else None
        self.spectrum = VariableQ(self.hop_samples, gammas=_GAMMAS)
        self.trunk = KeywiseNet(keys=KEYS, first_bin=0, channels=2, width=width, dilations=_DILATIONS)
        self.to_gp, self.linear = nn.Linear(width, inputs), nn.Linear(width, 3)
        self.gp = self._new_gp(inputs, inducing)
        self.pedal = PedalNet(width, pedal) if pedal else None
        self.linear.bias.data = torch.tensor([-3.0, -4.0, 0.0])

    def _new_gp(self, inputs: int, inducing: int) -> Any:
        from torchbow.transcription.deep_kernel.shared_gp import SharedGP

        return SharedGP(inputs, inducing)

    @property
    def margin(self) -> int:  # type: ignore[override]
        of_rolls = VELOCITY_REACH * (self.touch is not None) + MEMORY * (self.correction is not None)
        return _REACH + max(of_rolls, PEDAL_REACH * self.hears_pedal)

    def levels(self, audio: Tensor) -> Tensor:
        """The compressed spectra, ``(batch, frames, bins, 2)``, with all leading axes as one."""
        check_audio(audio)
        return self.compressed(self.spectrum(audio.reshape(-1, audio.shape[-1])))

    def compressed(self, amplitudes: Tensor) -> Tensor:
        return (compressed(amplitudes / _FLOOR) / _COMPRESSION).to(self.linear.weight.dtype)

    def features(self, audio: Tensor) -> Tensor:
        """What the network makes of each key, ``(..., frames, 88, width)``."""
        features = self.trunk(self.levels(audio))
        return features.reshape(*audio.shape[:-1], *features.shape[1:])

    @takes_half
    def forward(self, audio: Tensor) -> Rolls:
        """Listen, with gradients.

        Args:
            audio: At 16 kHz, with its loud passages at an RMS near 0.1, ``(..., samples)``.

        Returns:
            The rolls ``frame``, ``onset`` and ``velocity``, each ``(..., frames, 88)``, 24 ms apart.
        """
        rolls = self.adapted(*self.unadapted(self.levels(audio)))
        return Rolls(*(roll.reshape(*audio.shape[:-1], *roll.shape[1:]) for roll in rolls))

    def unadapted(self, levels: Tensor, predictive: Predictive | None = None) -> tuple[Tensor, Tensor]:
        """The features, and their :meth:`latents` with the second opinion on velocity."""
        features = self.trunk(levels)
        latents = self.latents(features, predictive)
        return features, latents if self.touch is None else self.touch(levels, latents)

    @full_precision
    def latents(self, features: Tensor, predictive: Predictive | None = None) -> Tensor:
        """The logits of frame and onset, and the velocity on its own scale, before any adaptation: ``(..., 3)``."""
        if self.options["linear_head"]:
            return _projected(self.linear, features)
        inputs = _projected(self.to_gp, features)
        means, variances = (predictive or self.gp.predictive(inputs)).marginals(inputs)
        chances = torch.erf(means[..., :2] / (2 + 2 * variances[..., :2]).sqrt()) * (1 - _NEVER)  # from -1 to 1
        return torch.cat([((1 + chances) / (1 - chances)).log(), means[..., 2:]], -1)

    @full_precision
    def predict(self, features: Tensor) -> Prediction:
        """The GP's posterior for any features ``(..., width)``: of :meth:`features`, or of a network of your own.

        Its three outputs are the probit of frame and of onset, and the latent velocity, before any adaptation.
        """
        inputs = _projected(self.to_gp, features)
        means, variances = self.gp.predictive(inputs).marginals(inputs)
        return Prediction(means, variances, inputs)

    def loss(self, features: Tensor, rolls: Rolls) -> Tensor:
        """Minus the variational bound for a cell, of your own features ``(..., width)`` and their labels ``(...,)``."""
        targets = torch.stack([rolls.frame, rolls.onset, latent_velocity(rolls.velocity)], -1).flatten(0, -2)
        evidence = self._expected_log_likelihood(features.flatten(0, -2), targets).mean()
        return self.gp.variational_strategy.kl_divergence().sum() / _CELLS - evidence

    @full_precision
    def adapted(self, features: Tensor, latents: Tensor) -> Rolls:
        if self.correction is not None:
            latents = latents + self.correction(self.cell_inputs(features, latents))
        frame, onset, velocity = latents.unbind(-1)
        return Rolls(frame.sigmoid().clone(), onset.sigmoid().clone(), (0.5 + velocity / _VELOCITY_SPAN).clamp(0, 1))

    def cell_inputs(self, features: Tensor, latents: Tensor) -> Tensor:
        return cell_inputs(features, latents, "looks_ahead" in self.options)

    def learn(self, batch: Excerpt | PedalledExcerpt, generator: torch.Generator) -> Tensor:
        levels = self.levels(batch.audio)
        features = self.trunk(levels)
        targets = torch.stack(tuple(batch.rolls), -1).reshape(*features.shape[:-1], -1)
        has_ends = self.pedal is not None and isinstance(batch, PedalledExcerpt)
        of_ends = end_loss(self.pedal(levels, features), batch.ends) if has_ends else 0  # type: ignore[misc,union-attr]
        guesses = self.linear(features).float()
        targets[..., 2] = latent_velocity(targets[..., 2])
        targets[..., 2] += _FORGIVEN * _common_error(guesses.detach()[..., 2], targets[..., 2], targets[..., 1])
        features, targets, guesses = (x.flatten(0, -2) for x in (features, targets, guesses))
        weights = targets.new_tensor(_WEIGHTS)
        losses = weights * nn.functional.binary_cross_entropy_with_logits(
            guesses[:, :2], targets[:, :2], reduction="none"
        )
        losses = losses.sum(-1) + targets[:, 1] * (guesses[:, 2] - targets[:, 2]).square()
        chance = nn.functional.normalize(losses.detach() + _EASY_CELL, p=1, dim=0)
        quantiles = sample_like(torch.rand, (_SAMPLED,), chance, generator)
        cells = torch.searchsorted(chance.cumsum(0), quantiles).clamp(max=len(chance) - 1)
        evidence = (self._expected_log_likelihood(features[cells], targets[cells]) / chance[cells]).mean() / len(losses)
        bound = evidence - self.gp.variational_strategy.kl_divergence().sum() / _CELLS
        return 10 * (losses.mean() + of_ends - _GP_WEIGHT * bound)

    @full_precision
    def _expected_log_likelihood(self, features: Tensor, targets: Tensor) -> Tensor:
        terms = self.gp.expected_log_likelihoods(_projected(self.to_gp, features), targets)
        return targets.new_tensor(_WEIGHTS) @ terms[:2] + _VELOCITY_WEIGHT * targets[:, 1] * terms[2]

    def decode(self, rolls: Rolls, settings: Sequence[float]) -> tuple[Notes, Tensor]:
        return decode_notes(rolls, self.hop, *settings)

    @torch.no_grad()
    def listen(self, chunk: Tensor) -> Tensor:
        """After the rolls comes how strange each possible onset is, and then any :meth:`ends`."""
        levels = self.levels(chunk)
        features, latents = self.unadapted(levels)
        rolls = self.adapted(features, latents)
        strangeness = torch.zeros_like(rolls.onset)
        if self.novelty is not None:
            possible = rolls.onset > _POSSIBLE
            strangeness[possible] = self.novelty(features[possible].float()).to(strangeness)
        tables = [*rolls, strangeness]
        if self.hears_pedal:
            release, pedal = self.ends(levels, features)
            tables += [release, pedal[..., None].expand_as(release)]
        return torch.stack(tables, -1).reshape(*chunk.shape[:-1], -1, KEYS, len(tables)).float().cpu()

    def ends(self, levels: Tensor, features: Tensor) -> tuple[Tensor, Tensor]:
        """That a key which is down is let go, ``(batch, frames, 88)``, and that the pedal is down, ``(batch, frames)``.

        The dampers and the pedal's lifts only help the network to learn: notes that were cut at them ended no better.
        """
        self.check_pedal()
        logits = self.pedal(levels, features)  # type: ignore[misc]
        return logits.release.sigmoid(), logits.pedal.sigmoid()

    @torch.no_grad()
    def settled(self, recordings: Sequence[Tensor]) -> "DeepKernelGP":
        """A copy that knows what the notes of these recordings are like, and so can tell other sounds from them."""
        features = (self.features(audio) for audio in recordings)
        struck = torch.cat([x[self.adapted(x, self.latents(x)).onset > self.settings[0]].float() for x in features])
        other = copy.deepcopy(self)
        if len(struck) >= FOLDS:
            other.options["familiar"] = _FAMILIAR
            other.novelty = Novelty(struck.shape[1], _FAMILIAR).to(struck.device)
            other.novelty.learn(struck)
        return other

    def reopen(self) -> None:
        self.correction = self.touch = None
        for name in ("corrected", "looks_ahead", "touch"):
            self.options.pop(name, None)


class InferenceModel(DeepKernelGP):
    """A saved model for transcribing alone, which starts seconds sooner. It can be neither trained nor saved."""

    def _new_gp(self, inputs: int, inducing: int) -> SavedGP:
        return SavedGP()


def latent_velocity(velocity: Tensor) -> Tensor:
    """A roll's velocity, from 0 to 1, on the GP's scale."""
    return _VELOCITY_SPAN * (velocity - 0.5)


def _common_error(guesses: Tensor, targets: Tensor, weights: Tensor) -> Tensor:
    """The weighted mean error of each excerpt ``(..., frames, keys)``."""
    total = ((guesses - targets) * weights).sum((-2, -1), keepdim=True)
    return total / weights.sum((-2, -1), keepdim=True).clamp(min=1)


def _projected(layer: nn.Linear, features: Tensor) -> Tensor:
    """A linear layer at the precision of the features, whatever its own."""
    return nn.functional.linear(features, layer.weight.to(features), layer.bias.to(features))
