"""The hidden Markov model in plain torch: a log-depth scan if dense, a step a frame if banded."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchbow.ops._hmm_chain import IMPOSSIBLE, Chain
from torchbow.ops._scan import Parts, scan

Reduce = Callable[[Tensor, int], Tensor]

_BLOCK = 1 << 24  # elements of a product that are held at once


def _sweep(chain: Chain, reduce: Reduce) -> Tensor:
    """Each state's score before its frame is taken in, ``(B, T, S)``."""
    emission, weights, initial = (x.clamp(min=IMPOSSIBLE) for x in chain[:3])
    weights = weights.expand(-1, emission.shape[1], -1, -1)
    if chain.banded:
        sources = chain.sources().clamp(0, emission.shape[-1] - 1)  # ways from outside are impossible already
        scores = [initial]
        for frame, ways in zip(emission[:, :-1].unbind(1), weights.unbind(1)):
            scores.append(reduce((scores[-1] + frame)[:, sources] + ways, -2))
        return torch.stack(scores, 1)

    def compose(earlier: Parts, later: Parts) -> Parts:
        size = max(_BLOCK // max(earlier[0][:, :1].numel() * emission.shape[-1], 1), 1)
        blocks = zip(earlier[0].split(size, 1), later[0].split(size, 1))
        return (torch.cat([reduce(a[..., None] + b[..., None, :, :], -2) for a, b in blocks], 1),)

    def apply(state: Parts, step: Parts) -> Parts:
        return (reduce(state[0][..., None] + step[0], -2),)

    return scan((initial[:, None],), (emission[:, :-1, :, None] + weights[:, :-1],), compose, apply)[0]


def messages(chain: Chain) -> Tensor:
    """``log p(frames before t, state j at t)``."""
    if not chain.connected():
        return _sweep(chain, torch.logsumexp)

    def product(earlier: Parts, later: Parts) -> Parts:
        matrix = earlier[0] @ later[0]
        peak = matrix.detach().amax((-2, -1), keepdim=True)
        return matrix / peak, earlier[1] + later[1] + peak.log()

    likelihoods, gains, scales = chain.as_probabilities()
    first = torch.ones_like(likelihoods[:, :1, None]), torch.zeros_like(scales[:, :1, None])
    rows, logs = scan(first, ((likelihoods[..., None] * gains)[:, :-1], scales[:, :-1, None]), product, product)
    return torch.cat([chain.initial[:, None], (rows.log() + logs)[:, 1:, 0]], 1)


def viterbi(chain: Chain) -> Tensor:
    scores = _sweep(chain, torch.amax) + chain.emission
    ways = (chain.at_sources(scores) + chain.weights).argmax(-2)
    return _trace_back(chain, ways, chain.last(scores).argmax(-1))


def sample(chain: Chain, filtered: Tensor, uniform: Tensor) -> Tensor:
    def draw(logs: Tensor, quantile: Tensor) -> Tensor:
        return (logs.softmax(-2).cumsum(-2) <= quantile[..., None, None]).sum(-2).clamp(max=logs.shape[-2] - 1)

    ways = draw(chain.at_sources(filtered) + chain.weights, uniform)
    return _trace_back(chain, ways, draw(chain.last(filtered)[..., None], chain.last(uniform))[:, 0])


def _trace_back(chain: Chain, ways: Tensor, last: Tensor) -> Tensor:
    """Follow ``ways[b, t, j]``, the way into state ``j`` at ``t + 1``, back from the last state."""
    states = torch.arange(ways.shape[-1], device=ways.device)
    pointers = chain.sources()[ways, states].clamp(0, len(states) - 1)

    def follow(earlier: Parts, later: Parts) -> Parts:
        return (later[0].gather(-1, earlier[0]),)

    (path,) = scan((last[:, None, None],), (chain.flip(pointers, 1)[:, :-1],), follow, follow)
    return chain.flip(path[..., 0])
