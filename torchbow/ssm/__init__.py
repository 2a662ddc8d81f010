"""State-space models for any data: linear, hidden Markov and switching, as modules and as distributions."""

from typing import TYPE_CHECKING, Any

from torchbow.ssm.hidden_markov import HiddenMarkovModel, MarkovPosterior
from torchbow.ssm.linear import LinearGaussianModel
from torchbow.ssm.prediction import Forecast, Trajectory
from torchbow.ssm.sticky import StickyHDP
from torchbow.ssm.switching import SwitchingLDS, SwitchingPosterior

if TYPE_CHECKING:
    from torchbow.ssm.distributions import HiddenMarkov, LinearGaussian

__all__ = [
    "Forecast",
    "HiddenMarkov",
    "HiddenMarkovModel",
    "LinearGaussian",
    "LinearGaussianModel",
    "MarkovPosterior",
    "StickyHDP",
    "SwitchingLDS",
    "SwitchingPosterior",
    "Trajectory",
]


def __getattr__(name: str) -> Any:
    """The distributions are Pyro's, which is slow to import, so they load on first use."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from torchbow.ssm import distributions

    return getattr(distributions, name)
