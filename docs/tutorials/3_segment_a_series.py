"""
Segment a series with a switching model
=======================================

A machine turns at one of three speeds, and two noisy sensors watch it, with gaps. A switching linear dynamical system
finds when the speed changes, without labels, and then follows the machine as a switching Kalman filter.
"""

# %%
# The series
# ----------
# The readings have the same mean and variance throughout, so only their dynamics tell the regimes apart.

import matplotlib.pyplot as plt
import torch
from IPython.display import Audio

from torchbow import ops, ssm

torch.manual_seed(0)
true = torch.tensor([0, 1, 2, 1, 0, 2, 0, 1]).repeat_interleave(100)
phase = torch.tensor([0.1, 0.35, 0.8])[true].cumsum(0)
readings = torch.stack([phase.cos(), phase.sin()], -1) + 0.08 * torch.randn(800, 2)
readings[torch.rand(800, 2) < 0.1] = torch.nan
readings[430:450] = torch.nan

# %%
# Fit and smooth
# --------------
# ``fit`` is EM from several starts. A call then gives the posterior of the regimes and the states, with gradients.

model = ssm.SwitchingLDS(regimes=3, states=2, channels=2)
model.fit(readings)
with torch.no_grad():
    posterior = model(readings)
    cleaned = posterior.means @ model.emission.T + model.emission_bias

# %%
# Regimes are known only up to their order, so we name each by the angle through which it turns the state.

angles = torch.linalg.eigvals(model.transition.detach()).angle().abs().amax(-1)
order = angles.argsort()
right = (posterior.regimes[:, order].argmax(-1) == true).float().mean()
print("radians a frame:", [round(angle, 2) for angle in angles[order].tolist()])
print(f"frames with their true regime: {right:.1%}")

# %%
# Filter as the readings arrive
# -----------------------------
# ``stream`` uses no later frame, so it notices each switch a little late.

state, chunks = None, []
with torch.no_grad():
    for chunk in readings.split(50):
        filtering, state = model.stream(chunk, state)
        chunks.append(filtering.regimes)
    ahead = model.forecast(readings, horizon=60)

figure, (top, middle, bottom) = plt.subplots(3, sharex=True, figsize=(9, 5.5), layout="constrained")
top.plot(readings[:, 0], ".", markersize=3, color="grey", label="sensor")
top.plot(cleaned[:, 0], linewidth=0.8, label="smoothed")
future, deviation = torch.arange(800, 860), ahead.covariances[:, 0, 0].sqrt()
top.plot(future, ahead.means[:, 0], label="forecast")
top.fill_between(future, ahead.means[:, 0] - deviation, ahead.means[:, 0] + deviation, color="C1", alpha=0.3)
top.legend(ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
for axes, regimes, name in ((middle, posterior.regimes, "smoothed"), (bottom, torch.cat(chunks), "filtered")):
    axes.stackplot(range(800), regimes[:, order].T, colors=["C9", "C2", "C4"], labels=["slow", "medium", "fast"])
    axes.set(ylabel=f"probability,\n{name}", ylim=(0, 1))
bottom.set(xlabel="frame")
_ = figure.legend(*bottom.get_legend_handles_labels(), ncols=3, loc="outside lower center", frameon=False)

# %%
# Hear it
# -------
# The expected speed in each frame, as the pitch of a tone.

f0_hz = 220 + 400 * posterior.regimes @ angles
tone = ops.oscillator_bank(f0_hz, torch.tensor([1, 0.3]).expand(800, 2), sample_rate=16000, hop_samples=80).audio
Audio(tone, rate=16000)

# %%
# :doc:`/docs/ssm` has the other models, and how to let a prior choose the number of regimes.
