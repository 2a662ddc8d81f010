import numpy as np
import pytest
import torch

from torchbow.alignment.evidence import LiveEvidence, evidence_of
from torchbow.hearing.offline import PitchActivations


@pytest.fixture
def heard():
    return PitchActivations(3 * torch.randn(40, 88), 3 * torch.randn(40, 88), 3 * torch.randn(40), 0.0)


def live(heard, held=(), struck=()):
    stream = LiveEvidence()
    frames = [stream.of(*frame, list(held), list(struck)) for frame in zip(*(x.numpy() for x in heard[:3]))]
    return frames[0]._make(map(np.concatenate, zip(*frames)))


def test_live_evidence_is_that_of_the_whole_but_for_onsets_that_still_rise(heard):
    found, expected = live(heard), evidence_of(heard)
    for name in ("sounding", "unexplained", "loudest", "chances"):
        assert getattr(found, name) == pytest.approx(getattr(expected, name), abs=1e-6)
    logits = heard.starting.numpy()
    rising = np.array([row >= logits[max(k - 3, 0) : k + 1].max(0) for k, row in enumerate(logits)])
    assert found.starting[rising] == pytest.approx(heard.starting.sigmoid().numpy()[rising], abs=1e-6)
    assert found.starting[~rising] == pytest.approx(expected.starting[~rising], abs=1e-6)


def test_what_the_accompaniment_plays_counts_for_little(heard):
    found = live(heard, held=[-3, 10, 20, 95], struck=[20])
    assert not found.unexplained[:, [10, 20]].any() and found.sounding[:, [10, 20]].max() < 0.41
    assert found.starting[:, 20].max() < 0.11 < found.starting[:, 10].max()
    assert found.onset.max() == 0 and found.unexplained[:, -3].any()


def test_chunks_join_up(heard, monkeypatch):
    at_once = evidence_of(heard)
    monkeypatch.setattr("torchbow.alignment.evidence._CHUNK", 7)
    for found, expected in zip(evidence_of(heard), at_once):
        assert found == pytest.approx(expected, abs=1e-6)
