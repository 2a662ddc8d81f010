"""A first guess of the regimes, for mean-field inference to start from.

Started from even odds, the states bend to whichever regimes lead, and then confirm them. So the first rounds smooth
under loose dynamics, which leave the states to the observations, and ask which regime fits that path.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbow.ops.kalman.functions import smoothed
from torchbow.ssm.data import Data
from torchbow.ssm.inference.mean_field import infer_regimes, regime_table, steps_of
from torchbow.ssm.system import System

# Chosen on rotating states in noise, where they come close to a Gibbs sampler. Half or twice either does as well.
_LOOSENESS = 8.0  # times the regimes' disagreement is added to the process noise: it persists for that many frames
_TRUST = 0.5  # in each step of a smoothed path, whose errors are not independent


def initial_regimes(system: System, data: Data, rounds: int) -> Tensor:
    """Each frame's regime probabilities, ``(B, T, K)``."""
    regimes = system.regimes
    sequences = system.sequences(data)
    size = len(system.initial_mean)
    usage = regimes.log_transition.logsumexp(0).softmax(0)
    # A smoothed path takes smaller steps than the true one, so by their noise it would favour the calmest regime.
    alike = regimes._replace(process_cov=torch.tensordot(usage, regimes.process_cov, 1).expand_as(regimes.process_cov))
    responsibilities = usage * data.inside[..., None]
    means, covs = system.initial_mean.expand(*data.inside.shape, -1), system.initial_cov
    for _ in range(rounds if len(usage) > 1 else 0):
        leaving = (responsibilities + usage * ~data.stepped()[..., None]).roll(-1, 1)
        weights = torch.tensordot(leaving, regimes.weights, 1)
        disagreement = _disagreement(regimes.weights - weights[:, :, None], leaving, means, covs, data.covariates)
        loose = sequences.shared._replace(
            transition=weights[..., :size],
            bias=(weights[..., size:] @ data.covariates[..., None])[..., 0],
            process_cov=torch.tensordot(leaving, regimes.process_cov, 1) + _LOOSENESS * disagreement,
        )
        _, means, covs, _ = smoothed(loose)
        steps = steps_of(means, data.covariates, sequences.switching, size, size)
        table = regime_table(alike, sequences, steps[..., None] * steps[..., None, :])
        responsibilities = infer_regimes(regimes, sequences, _TRUST * table)
    return responsibilities


def _disagreement(offsets: Tensor, responsibilities: Tensor, means: Tensor, covs: Tensor, covariates: Tensor) -> Tensor:
    """The covariance of the regimes' predictions from each frame. ``offsets`` are their weights less the mean."""
    centre, known = torch.cat([means, covariates], -1), covariates.shape[-1]
    moments = centre[..., None] * centre[..., None, :] + pad(covs, (0, known, 0, known))
    weighted = (responsibilities[..., None, None] * offsets).transpose(2, 3).flatten(3)
    return (offsets.transpose(2, 3).flatten(2, 3) @ moments).reshape(weighted.shape) @ weighted.mT
