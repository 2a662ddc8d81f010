"""The hidden Markov model in plain torch: a log-depth scan where its products fit in memory, else a step a frame."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchbow._internal.devices import checkpointed
from torchbow._internal.tensors import spans
from torchbow.ops.hmm.chain import IMPOSSIBLE, Chain
from torchbow.ops.scan import Parts, scan

Reduce = Callable[[Tensor, int], Tensor]

_MOST_HELD = 1 << 24  # float64 values in one product (134 MB), of which a scan and its gradient keep a few
_MOST_DOUBLED = 1 << 20  # the same, where every level keeps one


def scans_logarithms(chain: Chain) -> bool:
    """Whether the scan that is exact for any weights fits. Each of its steps holds the cube of the states."""
    return not chain.banded and chain.emission.numel() * chain.emission.shape[-1] ** 2 <= _MOST_HELD


def scans_probabilities(chain: Chain) -> bool:
    """Whether plain matrix products will do. Reading that from the weights is the one time that a GPU waits."""
    return chain.emission.numel() * chain.emission.shape[-1] <= _MOST_HELD and chain.connected()


def is_short(chain: Chain) -> bool:
    """Whether :func:`doubled_posteriors` fits."""
    return not chain.banded and chain.emission.numel() * chain.emission.shape[-1] ** 2 <= _MOST_DOUBLED


def doubled_posteriors(chain: Chain, inside: Tensor) -> Tensor:
    """Unnormalised log posteriors by recursive doubling, both ways at once: more work than a scan, in fewer calls."""
    emission, weights, initial = chain.emission.clamp(min=IMPOSSIBLE), chain.weights, chain.initial
    frames = emission.shape[1]
    steps = (weights.expand(-1, frames, -1, -1)[:, :-1] + emission[:, 1:, None]).clamp(min=IMPOSSIBLE)
    steps = steps.where(inside[:, 1:, None, None], 0)
    first = (initial + emission[:, 0]).clamp(min=IMPOSSIBLE)[:, None, None].expand(-1, -1, initial.shape[-1], -1)
    products = torch.stack([torch.cat([first, steps], 1), torch.cat([steps, torch.zeros_like(first)], 1).flip(1).mT])
    for reach in (1 << level for level in range((frames - 1).bit_length())):
        joined = (products[:, :, :-reach, :, :, None] + products[:, :, reach:, None]).logsumexp(-2)
        products = torch.cat([products[:, :, :reach], joined], 2)
    return products[0, :, :, 0] + products[1, :, :, 0].flip(1)


def messages(emission: Tensor, weights: Tensor, _: Tensor, initial: Tensor, banded: bool, lowest: int) -> Tensor:
    """``log p(frames before t, state j at t)``, from the arguments of the kernel."""
    chain = Chain(emission, weights, initial, emission.new_empty(0), banded, lowest)
    if (emission.device.type == "cpu" or not scans_logarithms(chain)) and scans_probabilities(chain):
        return _scanned_probabilities(chain)
    return _sweep(chain, torch.logsumexp)


def _scanned_probabilities(chain: Chain) -> Tensor:
    def product(earlier: Parts, later: Parts) -> Parts:
        matrix = earlier[0] @ later[0]
        peak = matrix.detach().amax((-2, -1), keepdim=True)
        return matrix / peak, earlier[1] + later[1] + peak.log()

    likelihoods, gains, scales = chain.as_probabilities()
    first = torch.ones_like(likelihoods[:, :1, None]), torch.zeros_like(scales[:, :1, None])
    rows, logs = scan(first, ((likelihoods[..., None] * gains)[:, :-1], scales[:, :-1, None]), product, product)
    return torch.cat([chain.initial[:, None], (rows.log() + logs)[:, 1:, 0]], 1)


def _sweep(chain: Chain, reduce: Reduce) -> Tensor:
    """Each state's score before its frame is taken in, ``(B, T, S)``."""
    emission, weights, initial = (x.clamp(min=IMPOSSIBLE) for x in chain[:3])
    if not scans_logarithms(chain):
        return _stepped(chain._replace(emission=emission, weights=weights, initial=initial), reduce)

    def compose(earlier: Parts, later: Parts) -> Parts:
        return (reduce(earlier[0][..., None] + later[0][..., None, :, :], -2),)

    def apply(state: Parts, step: Parts) -> Parts:
        return (reduce(state[0][..., None] + step[0], -2),)

    return scan((initial[:, None],), ((emission[..., None] + weights)[:, :-1],), compose, apply)[0]


def _blocks(chain: Chain, frames: int) -> list[tuple[slice, Tensor]]:
    """Runs of frames whose ways, all together, take little memory; each with its weights."""
    most = max(_MOST_HELD // 8 // max(chain.weights[:, 0].numel(), 1), 1)
    return [(span, chain.weights[:, span] if chain.varying else chain.weights) for span in spans(frames, most)]


def _stepped(chain: Chain, reduce: Reduce) -> Tensor:
    sources = chain.sources().clamp(0, chain.emission.shape[-1] - 1)  # ways from outside are impossible already

    def through(score: Tensor, emission: Tensor, weights: Tensor) -> Tensor:
        scores, ways = [], weights.unbind(1)
        for t, frame in enumerate(emission.unbind(1)):
            before = (score + frame)[:, sources] if chain.banded else (score + frame)[..., None]
            score = reduce(before + ways[min(t, len(ways) - 1)], -2)
            scores.append(score)
        return torch.stack(scores, 1)

    pieces = [chain.initial[:, None]]
    for span, weights in _blocks(chain, chain.emission.shape[1] - 1):
        if span.stop > span.start:
            pieces.append(checkpointed(through, pieces[-1][:, -1], chain.emission[:, span], weights))
    return torch.cat(pieces, 1)


def viterbi(chain: Chain) -> Tensor:
    scores = _sweep(chain, torch.amax) + chain.emission
    blocks = _blocks(chain, scores.shape[1])
    ways = torch.cat([(chain.at_sources(scores[:, span]) + weights).argmax(-2) for span, weights in blocks], 1)
    return _trace_back(chain, ways, chain.last(scores).argmax(-1))


def sample(chain: Chain, filtered: Tensor, uniform: Tensor) -> Tensor:
    def draw(logs: Tensor, quantile: Tensor) -> Tensor:
        return (logs.softmax(-2).cumsum(-2) <= quantile[..., None, None]).sum(-2).clamp(max=logs.shape[-2] - 1)

    blocks = _blocks(chain, filtered.shape[1])
    ways = [draw(chain.at_sources(filtered[:, span]) + weights, uniform[:, span]) for span, weights in blocks]
    return _trace_back(chain, torch.cat(ways, 1), draw(chain.last(filtered)[..., None], chain.last(uniform))[:, 0])


def _trace_back(chain: Chain, ways: Tensor, last: Tensor) -> Tensor:
    """Follow ``ways[b, t, j]``, the way into state ``j`` at ``t + 1``, back from the last state."""
    states = torch.arange(ways.shape[-1], device=ways.device)
    pointers = chain.sources()[ways, states].clamp(0, len(states) - 1)

    def follow(earlier: Parts, later: Parts) -> Parts:
        return (later[0].gather(-1, earlier[0]),)

    (path,) = scan((last[:, None, None],), (chain.flip(pointers, 1)[:, :-1],), follow, follow)
    return chain.flip(path[..., 0])
