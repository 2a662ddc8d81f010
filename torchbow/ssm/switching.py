"""The switching linear dynamical system, as a layer."""

from typing import NamedTuple

from torch import Tensor

from torchbow._internal.dependencies import torchscript_optional
from torchbow._internal.devices import cast_like
from torchbow._internal.precision import full_precision, upcast_half
from torchbow.ops import Smoothed
from torchbow.ops.bridge import nan_where_invalid
from torchbow.ssm.data import Data
from torchbow.ssm.dynamical import DynamicalModel
from torchbow.ssm.inference.mean_field import infer_regimes, infer_states, lower_bound, regime_table
from torchbow.ssm.inference.regime_init import initial_regimes
from torchbow.ssm.sticky import StickyHDP
from torchbow.ssm.system import System


class SwitchingPosterior(NamedTuple):
    """What a sequence says of its hidden causes.

    Attributes:
        regimes: Probability of each regime on the step into each frame, ``(..., T, K)``; zero in the padding.
        means: Of the states, ``(..., T, D)``.
        covariances: Of the states, ``(..., T, D, D)``.
        elbo: A lower bound on the log-likelihood, ``(...,)``.
    """

    regimes: Tensor
    means: Tensor
    covariances: Tensor
    elbo: Tensor


class SwitchingLDS(DynamicalModel):
    """A state whose linear dynamics switch among regimes, seen through noisy channels::

        z[t] ~ softmax(switch_logits[z[t - 1]])
        x[t] = transition[z[t]] @ x[t - 1] + transition_bias[z[t]] + N(0, process_cov[z[t]])
        y[t] = emission @ x[t] + emission_bias + N(0, diag(exp(log_noise)))

    Control inputs add ``transition_weights[z[t]] @ u[t - 1]`` and ``emission_weights @ u[t]``. A call alternates
    between the Kalman smoother and the HMM's posteriors, and gradients pass through every round.

    Args:
        regimes: ``K``; under a ``prior``, the most that may be used.
        states: ``D``.
        channels: ``M``.
        inputs: ``U``, the number of control inputs.
        prior: With a :class:`StickyHDP`, :meth:`fit` switches off the regimes that the data does not need.
        steps: Rounds of inference in a call. The first half of them guess the regimes.
    """

    def __init__(
        self,
        regimes: int,
        states: int,
        channels: int,
        *,
        inputs: int = 0,
        prior: StickyHDP | None = None,
        steps: int = 8,
    ) -> None:
        super().__init__(regimes, states, channels, inputs)
        if steps < 1:
            raise ValueError(f"need at least one round of inference, not {steps}")
        self.prior, self.steps = prior, steps

    @full_precision
    def forward(
        self, observations: Tensor, inputs: Tensor | None = None, *, lengths: Tensor | None = None
    ) -> SwitchingPosterior:
        data = self._data(observations, inputs, lengths)
        responsibilities, states = self._posterior(self._system(), data)
        valid = ~states.log_likelihood.isnan()
        results = responsibilities, states.means, states.covariances, states.log_likelihood
        return SwitchingPosterior(*(data.restored(nan_where_invalid(x, valid)) for x in results))

    def _posterior(self, system: System, data: Data) -> tuple[Tensor, Smoothed]:
        regimes, sequences = system.regimes, system.sequences(data)
        responsibilities = initial_regimes(system, data, self.steps // 2)
        for _ in range(self.steps - self.steps // 2):
            states = infer_states(regimes, sequences, responsibilities)
            table = regime_table(regimes, sequences, states.moments)
            responsibilities = infer_regimes(regimes, sequences, table)
        bound = lower_bound(regimes, sequences, states, table) + 0 * data.covariates.sum((1, 2))
        return responsibilities, states.smoothed._replace(log_likelihood=bound)

    def log_prior(self) -> Tensor:
        """The ``prior``'s log density of the switches, to add to the ``elbo`` when training by gradient; else zero."""
        regimes = self._system().regimes
        if self.prior is None:
            return self.emission.new_zeros(())
        return cast_like(self.prior.log_prob(regimes.log_initial, regimes.log_transition), upcast_half(self.emission))

    def model(self, observations: Tensor, inputs: Tensor | None = None, *, lengths: Tensor | None = None) -> None:
        """A Pyro model, with this module's parameters as its own, and the bound and the prior as factors."""
        with torchscript_optional():
            import pyro

        pyro.module("switching_lds", self)
        pyro.factor("switches", self.log_prior())
        pyro.factor("observations", self(observations, inputs, lengths=lengths).elbo.sum())
