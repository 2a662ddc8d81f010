import numpy as np
import pytest
import torch
from sounds import RATE, dominant_hz, hz, level_db
from torch.testing import assert_close

from torchbow import io
from torchbow.ops.noise import uniform
from torchbow.synth import Body, InstrumentControls, InstrumentState, LiveInstrument, export_instrument
from torchbow.synth.learned.fluctuation import NOISE_STREAM, Fluctuation
from torchbow.synth.realtime.matrix_dft import MatrixDFT

NAMES = "violin", "viola", "cello", "flute", "clarinet", "saxophone"


@torch.no_grad()
def note(name, pitch=67, **timbre):
    instrument = io.load_instrument(name).steady().in_room(None).at_rate(RATE)
    controls = InstrumentControls.of(torch.full((110,), float(hz(pitch))), -25.0, **timbre)
    return instrument(*controls, generator=torch.Generator().manual_seed(0))[-RATE:]


def measures(audio, f0_hz=392):
    power = np.abs(np.fft.rfft(audio.numpy() * np.hanning(RATE))) ** 2
    order = np.arange(len(power)) / f0_hz
    near = np.abs(order - order.round()) < 0.03
    partials = 10 * np.log10([power[near & (order.round() == k)].sum() for k in range(1, 9)])

    def between(low, high):
        return 10 * np.log10(power[~near & (order > low) & (order < high)].sum())

    return {
        "brightness": partials[3] - partials[1],
        "warmth": partials[0] - partials[1],
        "hollowness": partials[2] - partials[1],
        "noisiness": between(2, 16) - partials[0],
        "hiss": (between(12, 16) - between(3, 4)) / 2,
        "attack": between(2, 16) - partials[0],
    }


@pytest.mark.parametrize("control", InstrumentControls._fields[2:])
@pytest.mark.parametrize("name", NAMES)
def test_each_control_does_what_it_says_and_keeps_the_level(name, control):
    plain, changed = note(name), note(name, **{control: 1.0 if control == "attack" else 3.0})
    gain = measures(changed)[control] - measures(plain)[control]
    assert gain > 2 if control == "attack" else gain == pytest.approx(3, abs=0.8)
    assert level_db(changed) == pytest.approx(-25, abs=1.5)


@pytest.mark.parametrize("name", NAMES)
def test_both_ends_of_the_range_are_in_tune_and_as_loud(name):
    for pitch in io.load_instrument(name).pitches:
        audio = note(name, pitch)
        assert dominant_hz(audio, low=0.7 * hz(pitch), high=1.4 * hz(pitch)) == pytest.approx(hz(pitch), rel=1e-3)
        assert level_db(audio) == pytest.approx(-25, abs=2)  # at this rate, the top notes lose harmonics


@pytest.fixture
@torch.no_grad()
def played():
    """An instrument, restless controls with a rest, and their sound in one call."""
    instrument = io.load_instrument("violin").at_rate(RATE)
    timbre = {name: 2 * torch.randn(60) for name in InstrumentControls._fields[2:]}
    controls = InstrumentControls.of(440 + 30 * torch.randn(60), -25 + 5 * torch.randn(60), **timbre)
    controls.f0_hz[20:25] = torch.nan
    return instrument, controls, instrument.stream(controls, InstrumentState(torch.tensor(3)))[0]


def test_chunks_give_the_samples_of_one_call_and_a_gradient_for_the_fluctuation(played):
    instrument, controls, whole = played
    state, parts = InstrumentState(torch.tensor(3)), []
    for cut in (slice(0, 1), slice(1, 22), slice(22, 60)):
        audio, state = instrument.stream(controls.over_frames(lambda x, cut=cut: x[cut]), state)
        parts.append(audio)
    assert_close(torch.cat(parts), whole, atol=1e-4, rtol=0)
    slopes = torch.autograd.grad(parts[-1].diff().square().sum(), list(instrument.fluctuation.parameters()))
    assert all(slope.isfinite().all() and slope.any() for slope in slopes)


def test_the_states_are_those_of_the_recursion():
    model, seed = Fluctuation(5, 64), torch.tensor(1)
    states = model.states(seed, 0, 4000, None, torch.float64)
    shocks = model.shocks(uniform(seed, NOISE_STREAM, 0, states.numel(), torch.float64).view_as(states))
    assert_close(states[1:], model.memory * states[:-1] + shocks[1:])
    assert states.var((0, 2)).tolist() == pytest.approx([1, 1, 1], rel=0.1)


def test_weights_say_whether_an_instrument_fluctuates():
    flute = io.load_instrument("flute")
    steady, weights = flute.steady(), flute.state_dict()
    flute.load_state_dict(steady.state_dict())
    steady.load_state_dict(weights)
    assert flute.fluctuation is None and steady.fluctuation.slopes.equal(weights["fluctuation.slopes"])


@pytest.mark.parametrize("name", ["a.pt2", "a.onnx"])
def test_an_exported_instrument_gives_the_samples_of_one_call(played, tmp_path, name):
    runtime = pytest.importorskip("onnxruntime") if name == "a.onnx" else None
    instrument, controls, whole = played
    export_instrument(tmp_path / name, instrument, seed=3)
    if runtime:
        session = runtime.InferenceSession(tmp_path / name)
        shape = session.get_inputs()[1].shape

        def step(frame, state):
            return map(
                torch.from_numpy,
                session.run(["audio", "next_state"], {"controls": frame.numpy(), "state": state.numpy()}),
            )
    else:
        program = torch.export.load(tmp_path / name)
        step, shape = program.module(), program.example_inputs[0][1].shape
        assert "torchbow" not in program.graph_module.code
    state, blocks = torch.zeros(shape), []
    for frame in torch.stack(controls, -1):
        block, state = step(frame, state)
        blocks.append(block)
    assert (torch.cat(blocks) - whole).norm() < 0.02 * whole.norm()


@pytest.mark.parametrize("size", [2, 6, 320, 882, 1440])
def test_the_matrix_dft_is_the_fft(size):
    dft, signal = MatrixDFT(size), torch.randn(size)
    spectrum, counted = dft(signal), dft.weights[:, 0] > 0
    assert_close(
        torch.complex(*spectrum.unbind(1))[counted], torch.fft.rfft(signal)[dft.bins][counted], atol=1e-3, rtol=0
    )
    assert_close(dft.inverse(spectrum), signal, atol=1e-4, rtol=0)


@torch.no_grad()
def test_live_playing_gives_the_samples_of_one_call(played):
    instrument, controls, whole = played
    live, cuts = LiveInstrument(instrument, seed=3), (slice(0, 1), slice(1, 22), slice(22, 22), slice(22, 60))
    parts = [live.push(**{name: x[cut] for name, x in controls._asdict().items()}) for cut in cuts]
    assert_close(torch.cat(parts), whole, atol=1e-4, rtol=0)
    assert (live.delay, len(live.push(440, -20))) == (0.01, 160)
    with pytest.raises(ValueError, match="not finite"):
        live.push(440, float("nan"))


@torch.no_grad()
def test_a_body_that_is_changed_between_chunks_sounds_changed():
    body, click = Body(RATE), torch.eye(400)[0]
    before = body(click)
    body.gain_db.data += 1
    assert_close(body(click), body.impulse_response()[:400])
    assert not torch.allclose(body(click), before, atol=1e-3)


def test_the_shipped_winds_know_that_they_are_blown():
    assert [name for name in NAMES if io.load_instrument(name).wind] == ["flute", "clarinet", "saxophone"]
