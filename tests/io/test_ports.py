"""MIDI ports and sound cards as Windows shows them."""

import sys
from types import SimpleNamespace
from unittest import mock

import mido
import pytest

from torchbow.io.live.ports import midi_input
from torchbow.io.live.sound_cards import Speaker


def test_a_midi_input_outlives_a_renumbering_and_ignores_the_drums(monkeypatch):
    names, keys, port = ["Pedal 0", "Piano 1"], [], mock.MagicMock()
    port.__enter__().iter_pending.return_value = [mido.Message("note_on", note=60 + k, channel=k) for k in (0, 9)]
    monkeypatch.setattr(mido, "get_input_names", lambda: names)
    monkeypatch.setattr(mido, "open_input", lambda _: port)
    with midi_input("Piano", SimpleNamespace(step=lambda now, key: keys.append(key))) as listen:
        names[:] = ["Piano 0"]
        listen(2.0)
        names.clear()
        with pytest.raises(OSError, match="was lost"):
            listen(4.0)
    assert keys == [60]


@pytest.mark.parametrize(("advised", "asked"), [(0.09, 0.09), (0.003, 0.03)])
def test_the_speaker_asks_for_no_less_latency_than_its_host_advises(monkeypatch, advised, asked):
    card = {"name": "Speakers", "hostapi": 0, "max_output_channels": 2, "default_samplerate": 44100}
    module = mock.MagicMock(PortAudioError=OSError, default=SimpleNamespace(device=(0, 0)))
    module.query_hostapis.return_value = [{"name": "MME"}]
    module.query_devices.return_value = [card | {"default_low_output_latency": advised}]
    module.OutputStream.return_value.latency = 0.0
    monkeypatch.setitem(sys.modules, "sounddevice", module)
    with Speaker(None, []).playing():
        assert module.OutputStream.call_args.kwargs["latency"] == asked
