import numpy as np
import pyro
import pytest
import torch

from torchbow.expression import NotePhases, SwitchingDynamics, envelope_phases, gibbs_dynamics
from torchbow.expression.dynamics.model import moving_average

COEFFICIENTS = np.array([[1.4, -0.7, 0.1], [0.3, 0.2, 0.0], [0.9, -0.8, 0.3]])
NOISE, CENTRES = np.array([0.02, 0.3, 2.0]), np.array([[1.0, 0, 0], [-1, 1, 0], [0, -1, 1]])


def from_the_model(frames, walk=1e-3):
    """Loudness, timbre, dynamics and primitives."""
    random, state, path, articulation = np.random.default_rng(0), 0, [], [0.0] * 3
    for _ in range(frames):
        state = state if random.random() < 0.97 else (state + random.integers(1, 3)) % 3
        path.append(state)
        articulation.append(COEFFICIENTS[state] @ articulation[:-4:-1] + random.normal(0, NOISE[state] ** 0.5))
    dynamics = -25 + random.normal(0, walk**0.5, frames).cumsum()
    timbre = CENTRES[path] + random.normal(0, 0.8, (frames, 3))
    return tuple(torch.tensor(x) for x in (dynamics + articulation[3:], timbre, dynamics, path))


def labels_of(split, path):
    """The found primitive that stands for each true one."""
    return torch.stack([split.primitives[path == k].sum(0).argmax() for k in range(3)])


def test_the_sampler_recovers_its_own_model():
    loudness, timbre, dynamics, path = from_the_model(2500)
    options = {
        "primitives": 8,
        "sweeps": 400,
        "burn_in": 300,
        "walk": 1e-3,
        "generator": torch.Generator().manual_seed(0),
    }
    split, primitives, counts = gibbs_dynamics(loudness, timbre, **options)
    labels = labels_of(split, path)
    assert counts[300:].median() == 3
    assert (split.primitives.argmax(-1) == labels[path]).double().mean() > 0.97
    assert primitives.coefficients[labels].numpy() == pytest.approx(COEFFICIENTS, abs=0.15)
    halves = path.bincount().numpy() / 2  # the paper's prior is worth a thousand frames of unit variance
    assert primitives.noise[labels].numpy() == pytest.approx((500 + halves * NOISE) / (500 + halves), rel=0.15)
    assert primitives.timbre_mean[labels].numpy() == pytest.approx(CENTRES, abs=0.15)
    assert ((split.low < dynamics) & (dynamics < split.high)).double().mean() == pytest.approx(0.9, abs=0.08)


def test_the_layer_finds_the_number_of_primitives():
    loudness, timbre, dynamics, path = from_the_model(2500)
    layer = SwitchingDynamics()
    assert layer.adapt(loudness, timbre, steps=16) == 3
    split = layer(loudness, timbre)
    assert (split.primitives.argmax(-1) == labels_of(split, path)[path]).double().mean() > 0.97
    assert (split.dynamics - dynamics).abs().mean() < 0.25


def test_strokes_that_die_away_are_no_diminuendo():
    frames = torch.arange(1600)
    dynamics, since = -25 + 5 * torch.sin(frames / 150), frames % 50
    loudness = dynamics - 0.2 * since + torch.randn(32).repeat_interleave(50) + 0.05 * torch.randn(1600)
    layer, given = SwitchingDynamics(), {"timbre": torch.randn(1600, 3), "onsets": since == 0, "sounding": since < 45}
    layer.adapt(loudness, **given)
    error = layer(loudness, **given).dynamics - dynamics
    assert (error - error.median()).abs().mean() < 0.8


@pytest.mark.parametrize("way", ["layer", "sampler"])
def test_a_rest_and_a_subito(way):
    loudness, timbre, dynamics, _ = from_the_model(1000, walk=1e-5)
    frames = torch.arange(1000)
    subito, notes = -9.0 * (frames >= 680), {"sounding": (frames < 300) | (frames >= 440), "onsets": frames % 40 == 0}
    loudness = (loudness + subito).where(notes["sounding"], -90)
    if way == "layer":
        split = SwitchingDynamics()(loudness, timbre, **notes)
    else:
        split = gibbs_dynamics(loudness, timbre, sweeps=150, walk=1e-3, **notes).split
    assert (split.dynamics - dynamics - subito).abs().max() < 1.5


def test_pyro_climbs_the_bound_and_prefers_the_truth():
    loudness, timbre, *_ = from_the_model(300)
    model = SwitchingDynamics(primitives=3, steps=2).model
    shared = {
        "usage": np.ones(3) / 3,
        "transition": 0.015 + 0.955 * np.eye(3),
        "timbre_variance": np.full((3, 3), 0.64),
    }

    def sites(noise):
        values = shared | {"noise": noise, "coefficients": COEFFICIENTS, "timbre_mean": CENTRES}
        return {name: torch.tensor(value) for name, value in values.items()}

    def log_joint(noise):
        return pyro.poutine.trace(pyro.condition(model, sites(noise))).get_trace(loudness, timbre).log_prob_sum()

    assert log_joint(NOISE) > max(log_joint(3 * NOISE), log_joint(NOISE / 3))
    pyro.clear_param_store()
    guide = pyro.infer.autoguide.AutoDelta(
        model, init_loc_fn=pyro.infer.autoguide.init_to_value(values=sites(5 * NOISE))
    )
    svi = pyro.infer.SVI(model, guide, pyro.optim.Adam({"lr": 0.03}), pyro.infer.Trace_ELBO())
    losses = [svi.step(loudness, timbre) for _ in range(15)]
    assert losses[-1] < losses[0] - 20


def stroke(attack, sustain, release, tremolo):
    held = np.linspace(0, 6, sustain) + tremolo * np.sin(np.arange(sustain) * 0.38)
    return torch.tensor(
        np.r_[np.linspace(-30, 0, attack, endpoint=False), held, held[-1] - 2.0 * np.arange(1, release + 1)]
    )


def test_phases_of_a_batch_with_a_very_short_attack_and_no_release():
    shapes = [(12, 80, 15, 1.0), (1, 40, 10, 0.0), (5, 30, 0, 0.5)]
    loudness = torch.nn.utils.rnn.pad_sequence([stroke(*shape) for shape in shapes], batch_first=True)
    phases = NotePhases()(
        loudness, torch.randn(*loudness.shape, 3).double(), torch.tensor([sum(s[:3]) for s in shapes])
    )
    assert phases.attack_end.tolist() == pytest.approx([0.12, 0.01, 0.05], abs=0.015)
    assert phases.release_start.tolist() == pytest.approx([0.92, 0.41, 0.35], abs=0.015)
    assert phases.boundaries.sum(1).numpy() == pytest.approx(np.array([[1, 1], [1, 1], [1, 0]]), abs=0.05)


def test_the_baseline_finds_the_corners_of_three_lines():
    assert [float(x) for x in envelope_phases(stroke(12, 80, 15, 0))] == pytest.approx([0.12, 0.92], abs=0.011)


def uneven_phrase(seed):
    """Notes that differ by their pitch and by chance, under a curve with a subito at every seventh."""
    random = np.random.default_rng(seed)
    note = np.repeat(np.arange(40), random.choice([25, 25, 50, 50, 100], 40))
    pitches, frames = 60 + np.abs(np.cumsum(random.integers(-4, 5, 40)) % 24 - 12), np.arange(len(note))
    dynamics = -25 + 5 * np.sin(frames / 160 + seed) - 8 * ((note + 1) // 7 % 2)
    levels = random.normal(0, 2, 128)[pitches] + random.normal(0, 1, 40)
    given = {"onsets": torch.tensor(np.diff(note, prepend=-1) > 0), "pitches": torch.tensor(pitches[note])}
    return torch.tensor(dynamics + levels[note] + 0.7 * np.sin(frames / 3)), given, torch.tensor(dynamics)


def test_subito_steps_among_uneven_notes():
    errors = []
    for loudness, given, dynamics in map(uneven_phrase, range(4)):
        layer, timbre = SwitchingDynamics(), torch.randn(len(loudness), 3)
        layer.adapt(loudness, timbre, steps=6, **given)
        curves = layer(loudness, timbre, **given).dynamics, moving_average(loudness, loudness.isfinite(), 150)
        errors.append([float((x - dynamics - (x - dynamics).median()).abs().mean().detach()) for x in curves])
    ours, average = np.mean(errors, 0)
    assert ours < 0.75 * average


def test_timbre_that_drifts_does_not_use_up_the_primitives():
    loudness, timbre, *_ = from_the_model(2500)
    drift = torch.randn(3, 2560).double().unfold(1, 61, 1).mean(-1).T * 61**0.5
    assert 2 <= SwitchingDynamics().adapt(loudness, 0.3 * timbre + drift) <= 5


def test_weights_of_the_first_release_load():
    shapes = {"coefficients": (8, 3), "log_noise": (8,), "timbre_mean": (8, 3), "log_timbre_variance": (8, 3)}
    shapes |= {"transition_logits": (8, 8), "log_unevenness": (3,)}
    assert {name: x.shape for name, x in SwitchingDynamics().state_dict().items()} == shapes
