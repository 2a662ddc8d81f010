"""The hidden Markov model, as a layer."""

from typing import TYPE_CHECKING, Literal

from torchbow.ssm.markov.base import MarkovModel
from torchbow.ssm.markov.emissions import Counts, Diagonal, Symbols
from torchbow.ssm.markov.gaussian_regression import GaussianRegression
from torchbow.ssm.sticky import StickyHDP

if TYPE_CHECKING:
    from torchbow.ssm.distributions import HiddenMarkov


class HiddenMarkovModel(MarkovModel):
    """Regimes that follow a Markov chain, each with its own distribution of a frame ``(M,)``.

    ==================  ==========================================================================
    ``emission``        parameters, besides ``switch_logits`` and ``initial_logits``
    ==================  ==========================================================================
    ``"diagonal"``      ``means`` and ``log_noise``, the log variances, each ``(K, M)``
    ``"full"``          ``means``, and ``raw_cov``, Cholesky factors with a log diagonal
    ``"poisson"``       ``log_rates``, ``(K, M)``
    ``"categorical"``   ``symbol_logits``, ``(K, M, categories)``. A frame holds the symbols' numbers.
    ==================  ==========================================================================

    For any other emission, use the distribution :class:`HiddenMarkov`.

    Args:
        regimes: ``K``; under a ``prior``, the most that may be used.
        channels: ``M``.
        prior: With a :class:`StickyHDP`, :meth:`fit` makes regimes last, and switches off those that are not needed.
        emission: See above.
        categories: Symbols of a categorical channel.

    Example:
        >>> import torch
        >>> from torchbow import ssm
        >>> counts = torch.tensor([0, 1, 0, 0, 1, 9, 12, 8, 11, 10])[:, None]
        >>> model = ssm.HiddenMarkovModel(2, 1, emission="poisson")
        >>> _ = model.fit(counts)
        >>> model.most_likely(counts).diff().nonzero().tolist()
        [[4]]
    """

    _stays = 0.0

    def __init__(
        self,
        regimes: int,
        channels: int,
        *,
        prior: StickyHDP | None = None,
        emission: Literal["diagonal", "full", "poisson", "categorical"] = "diagonal",
        categories: int = 0,
    ) -> None:
        families = {
            "diagonal": Diagonal(channels),
            "full": GaussianRegression(channels, 0),
            "poisson": Counts(channels),
            "categorical": Symbols(channels, categories),
        }
        if emission not in families:
            raise ValueError(f"the emission is one of {', '.join(families)}; not {emission!r}")
        if (emission == "categorical") != (categories > 0):
            raise ValueError('emission="categorical" and a number of categories go together: give both, or neither')
        super().__init__(regimes, families[emission], prior)

    def distribution(self, frames: int) -> "HiddenMarkov":
        """The distribution of ``frames`` observations, for torch and Pyro."""
        from torchbow.ssm.distributions import HiddenMarkov

        emission = self.family.distribution({name: getattr(self, name) for name in self._parameters})
        return HiddenMarkov(emission, self.switch_logits, self.initial_logits, frames=frames)
