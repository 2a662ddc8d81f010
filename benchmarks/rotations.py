"""A state that rotates at one of three speeds, seen through ten noisy channels with a tenth of the values missing."""

import itertools

import numpy as np
import torch


def rotating(seed, noise=0.5, frames=3000, speeds=(0.05, 0.2, 0.45), staying=0.99, process=0.1, damping=0.995):
    """Observations and the true regimes."""
    random = np.random.default_rng(seed)
    turns = [damping * np.array([[np.cos(a), -np.sin(a)], [np.sin(a), np.cos(a)]]) for a in speeds]
    regime, state, regimes, states = 0, np.array([1.0, 0.0]), [], []
    for _ in range(frames):
        regime = regime if random.random() < staying else (regime + random.integers(1, len(speeds))) % len(speeds)
        state = turns[regime] @ state + process * random.normal(size=2)
        regimes.append(regime)
        states.append(state)
    observations = np.array(states) @ random.normal(size=(2, 10)) + noise * random.normal(size=(frames, 10))
    observations[random.random(observations.shape) < 0.1] = np.nan
    return torch.tensor(observations, dtype=torch.float32), torch.tensor(regimes)


def accuracy(found, true):
    """The share of frames whose regime is right, under the best naming of the regimes."""
    names = itertools.permutations(range(int(max(found.max(), true.max())) + 1))
    return max(float((torch.tensor(name)[found] == true).double().mean()) for name in names)
