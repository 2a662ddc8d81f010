"""A first guess of the regimes, for mean-field inference to start from.

Started from even odds, the states bend to whichever regimes lead, and then confirm them. So the first rounds smooth
under loose dynamics, which leave the states to the observations, and ask which regime fits that path.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbow.ops import hmm_posteriors
from torchbow.ssm.data import Data
from torchbow.ssm.inference.mean_field import Factors, emission_table, smooth, steps_of
from torchbow.ssm.inference.regression import quadratic_forms
from torchbow.ssm.system import System

# Chosen on rotating states in noise, where they come close to a Gibbs sampler. Half or twice either does as well.
_LOOSENESS = 8.0  # times the regimes' disagreement is added to the process noise: it persists for that many frames
_TRUST = 0.5  # in each step of a smoothed path, whose errors are not independent


def initial_regimes(system: System, factors: Factors, data: Data, rounds: int) -> Tensor:
    """Each frame's regime probabilities, ``(B, T, K)``."""
    size, usage = len(system.initial_mean), system.log_transition.logsumexp(0).softmax(0)
    responsibilities = data.labelled(usage.clamp(min=1e-300).log().expand(*data.inside.shape, -1)).softmax(-1)
    if len(usage) == 1 or not rounds:
        return responsibilities
    # A smoothed path takes smaller steps than the true one, so by their noise it would favour the calmest regime.
    usual = torch.linalg.cholesky_ex(torch.tensordot(usage, system.process_cov, 1)).L
    alike = quadratic_forms(system.weights, usual.expand_as(system.process_cov))[0].flatten(1).T * (_TRUST / -2)
    means, covs = system.initial_mean.expand(*data.inside.shape, -1), system.initial_cov.expand_as(factors.diagonal)
    padding = usage * ~data.inside[..., None]
    for _ in range(rounds):
        entering = responsibilities[:, 1:]
        weights = torch.tensordot(entering, system.weights, 1)
        offsets = system.weights - weights[:, :, None]
        disagreement = _disagreement(offsets, entering, means[:, :-1], covs[:, :-1], data.covariates[:, :-1])
        loose = torch.tensordot(entering, system.process_cov, 1) + _LOOSENESS * disagreement
        found = smooth(factors, data, quadratic_forms(weights, torch.linalg.cholesky_ex(loose).L)[0], responsibilities)
        _, means, covs, _ = found
        steps = steps_of(means, data.covariates, factors.stepped, size, size)
        table = (steps[..., None] * steps[..., None, :]).flatten(2) @ alike
        if len(system.emission) > 1:
            table = table + _TRUST * emission_table(factors, found)
        chain = data.labelled(table), system.switches(means, data.covariates), system.log_initial
        responsibilities = hmm_posteriors(*chain, lengths=data.lengths) + padding
    return responsibilities


def _disagreement(offsets: Tensor, responsibilities: Tensor, means: Tensor, covs: Tensor, covariates: Tensor) -> Tensor:
    """The covariance of the regimes' predictions from each frame. ``offsets`` are their weights less the mean."""
    centre, known = torch.cat([means, covariates], -1), covariates.shape[-1]
    moments = centre[..., None] * centre[..., None, :] + pad(covs, (0, known, 0, known))
    weighted = (responsibilities[..., None, None] * offsets).transpose(2, 3).flatten(3)
    return (offsets.transpose(2, 3).flatten(2, 3) @ moments).reshape(weighted.shape) @ weighted.mT
