"""
Fit and edit a sound
====================

We take a violin phrase apart into named controls by gradient descent, look at them, change them, and play the result.
"""

# %%
# The recording
# -------------
# This phrase comes with torchbow. For one of your own, take ``io.load_audio(path)``.

import matplotlib.pyplot as plt
import torch
from IPython.display import Audio

from torchbow import expression, fitting, io, music

audio, rate, score = io.load_example()
Audio(audio, rate=rate)

# %%
# Fit the violin
# --------------
# The model is a bowed string, with its bow noise, heard through a body. The fit holds controls at 100 frames a second,
# and none of the recording's samples.

fit = fitting.fit_violin(audio, rate)
Audio(fit.render(), rate=rate)

# %%
# The pitch shows each note's vibrato, and the level each stroke of the bow. Below them is the timbre: how far each
# harmonic departs from an ideal string.

controls = fit.controls
time = torch.arange(len(controls.f0_hz)) / fit.frame_rate
pitch = music.hz_to_midi(controls.f0_hz).where(controls.voicing > 0.5, torch.nan)

figure, (top, middle, bottom) = plt.subplots(3, sharex=True, figsize=(8, 6), layout="constrained")
top.plot(time, pitch)
top.set(ylabel="pitch, MIDI number")
middle.plot(time, controls.level_db)
middle.set(ylabel="level, dB", ylim=(-60, 0))
picture = bottom.pcolormesh(time, range(1, 17), controls.playing_db[:, :16].T, cmap="RdBu_r", vmin=-20, vmax=20)
bottom.set(ylabel="harmonic", xlabel="seconds")
_ = figure.colorbar(picture, label="dB")

# %%
# Edit it
# -------
# Every edit returns a new fit. The body's resonances stay where they are, so a fourth higher it is still this violin.

higher = fit.transposed(5).stretched(1.3).with_vibrato(2)
Audio(higher.render(), rate=rate)

# %%
# A control is a plain tensor. Here the phrase dies away by 24 dB, while the bow noise grows.

fading = torch.linspace(0, 1, len(time))
whisper = fit.with_controls(
    level_db=controls.level_db - 24 * fading, bow_noise_db=controls.bow_noise_db + 18 * fading[:, None]
)
Audio(whisper.render(), rate=rate)

# %%
# Another instrument
# ------------------
# Timbre transfer keeps the pitch and the loudness, and gives them to another instrument.

on_a_clarinet = expression.transfer(audio, rate, io.load_instrument("clarinet"))
Audio(on_a_clarinet.render(), rate=rate)

# %%
# :doc:`/docs/violin` has all the controls and edits, and :doc:`/docs/fitting` fits a synthesiser of your own.
