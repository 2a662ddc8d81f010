"""An instrument's levels for one frame, in NumPy. A test holds the two to the same sound."""

import math

import numpy as np
import torch

from torchbow.music.units import NEPERS_PER_DB
from torchbow.synth.controls import OFF_DB
from torchbow.synth.learned import fluctuation
from torchbow.synth.learned import instrument as model

_DRAWN_FRAMES = 25


def _power(db: np.ndarray) -> np.ndarray:
    return np.exp(db * np.float32(2 * NEPERS_PER_DB))


class _LiveFluctuation:
    def __init__(self, source: fluctuation.Fluctuation, seed: int) -> None:
        self._source, self._seed = source, torch.tensor(seed)
        self._frames, self._states = 0, torch.zeros(1, *source.shape)
        self._log_deviation = source.log_deviation[:, source.parts].numpy()
        self._slopes = source.slopes[..., (source.parts >= fluctuation.TONE_PARTS).long()].flatten(1).numpy()
        self._loadings = source.loadings.numpy()
        self._resonances_db = source.resonances_db.numpy()
        self._pitches = fluctuation.RESONANCE_PITCHES[0] + fluctuation.RESONANCE_STEP * np.arange(
            len(self._resonances_db)
        )

    def __call__(self, place: np.ndarray, partial_pitches: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if not self._frames % _DRAWN_FRAMES:
            self._states = self._source.states(self._seed, self._frames, _DRAWN_FRAMES, self._states[-1], torch.float32)
        states = self._states.numpy()[self._frames % _DRAWN_FRAMES]
        self._frames += 1
        tilts = place.clip(-fluctuation.FURTHEST, fluctuation.FURTHEST) @ self._slopes
        gains_db = (np.exp(self._log_deviation + tilts.reshape(states.shape)) * states).sum(0) @ self._loadings
        tone_db, noise_db = np.split(gains_db, [len(partial_pitches)])
        return tone_db + np.interp(partial_pitches, self._pitches, self._resonances_db), noise_db


class LiveTimbre:
    """Takes the weights of an instrument that is in float32 on the CPU."""

    @torch.no_grad()
    def __init__(self, instrument: model.Instrument, seed: int) -> None:
        self._fluctuation = instrument.fluctuation and _LiveFluctuation(instrument.fluctuation, seed)
        self._values = {name: x.detach().numpy() for name, x in instrument.state_dict().items()}
        self._loud_db, self._top_hz = float(instrument.loud_db), float(instrument.top_hz)
        self._heard, self._lowest_key = instrument.heard.tolist(), instrument.pitches[0]
        self._orders = instrument.orders.numpy()
        self._source_db = instrument.source_db.numpy()
        self._semitones = 12 * np.log2(self._orders)
        self._places = (self._semitones - model.COLOUR_PITCHES[0]) / model.COLOUR_STEP
        self._points = np.arange(len(instrument.colour_db))
        self._shaped = np.minimum(np.arange(instrument.harmonics), model.SHAPED - 1)
        # Each level is a weighted sum of rows: its usual value, the attack's shape, and the named controls' shapes.
        scrape_db = model.ATTACK_NOISE_DB + torch.nn.functional.softplus(instrument.attack_noise_db)
        self._tone = torch.vstack([instrument.tone_db, instrument.attack_tone_db, instrument.tone_shapes]).numpy()
        self._noise = torch.vstack([instrument.usual_noise_db(), scrape_db, instrument.noise_shapes]).numpy()

    def __call__(
        self,
        f0_hz: float,
        level_db: float,
        brightness: float = 0.0,
        noisiness: float = 0.0,
        attack: float = 0.0,
        warmth: float = 0.0,
        hollowness: float = 0.0,
        hiss: float = 0.0,
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """The violin's ``playing_db``, ``bow_noise_db`` and ``attack_db``."""
        pitch, attack = 69 + 12 * math.log2(max(f0_hz, 1) / 440), min(max(attack, 0), 1)
        place = self._place(pitch, level_db)
        outputs = self._network(pitch, place)
        tone_gain_db, noise_gain_db = self._fluctuation(place, pitch + self._semitones) if self._fluctuation else (0, 0)
        places = self._places + pitch / model.COLOUR_STEP
        tone_db = np.array([1, attack, brightness, warmth, hollowness], np.float32) @ self._tone + outputs[self._shaped]
        tone_db += np.interp(places, self._points, self._values["colour_db"]) + tone_gain_db
        tone_db[f0_hz * self._orders > self._top_hz] = OFF_DB
        tone_power = _power(tone_db + np.interp(places, self._points, self._values["body_db"])).sum()
        noise_db = np.array([1, attack, noisiness, hiss], np.float32) @ self._noise + outputs[model.SHAPED :]
        noise_db += noise_gain_db
        excess_db = 10 * math.log10(1 + _power(noise_db) @ self._values["noise_share"])
        attack_db = model.ATTACK_PARTIALS_DB + 10 * math.log10(attack**2 + 1e-6) - excess_db
        return (
            tone_db - self._source_db - (10 * math.log10(tone_power + 1e-20) + excess_db),
            noise_db - excess_db,
            attack_db,
        )

    def _place(self, pitch: float, level_db: float) -> np.ndarray:
        lowest, highest = self._heard
        height = (min(max(pitch, lowest), highest) - (lowest + highest) / 2) / 12
        force = min(max(level_db - self._loud_db, model.SOFTEST_DB), model.LOUDEST_DB) / model.FORCE_DB + 1
        return np.array([height, force], np.float32)

    def _network(self, pitch: float, place: np.ndarray) -> np.ndarray:
        keys = self._values["keys"]
        row = min(max(pitch - self._lowest_key, 0), len(keys) - 1)
        below = min(int(row), len(keys) - 2)
        key = keys[below] + (row - below) * (keys[below + 1] - keys[below])
        hidden = np.concatenate([place, key], dtype=np.float32)
        for layer in ("hidden.0", "hidden.2"):
            hidden = self._values[f"{layer}.weight"] @ hidden + self._values[f"{layer}.bias"]
            hidden /= 1 + np.exp(-hidden)
        return model.OUTPUT_DB * (self._values["out.weight"] @ hidden)
