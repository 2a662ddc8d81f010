import numpy as np
import pytest
import torch
from sounds import RATE, dominant_hz, hz, level_db
from torch.testing import assert_close

from torchbow import io
from torchbow.synth import Body, InstrumentControls, LiveInstrument, ViolinState

NAMES = "violin", "cello", "flute", "saxophone"


@torch.no_grad()
def note(name, pitch=67, **timbre):
    instrument = io.load_instrument(name).in_room(None).at_rate(RATE)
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
        assert level_db(audio) == pytest.approx(-25, abs=1.5)


@torch.no_grad()
def test_live_playing_gives_the_samples_of_one_call():
    instrument = io.load_instrument("violin").at_rate(RATE)
    timbre = {name: 2 * torch.randn(60) for name in InstrumentControls._fields[2:]}
    controls = InstrumentControls.of(440 + 30 * torch.randn(60), -25 + 5 * torch.randn(60), **timbre)
    controls.f0_hz[20:25] = torch.nan
    whole = instrument.room(instrument.violin.stream(instrument.expanded(controls), ViolinState(torch.tensor(3)))[0])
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
