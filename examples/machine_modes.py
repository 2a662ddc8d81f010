"""Find the operating modes of a machine from four unreliable sensors, and forecast them. No labels are used."""

import torch

from torchbow import ssm

torch.manual_seed(0)

# A shaft that vibrates at one of three rates: idle, cutting, and chattering.
schedule = torch.tensor([0, 1, 2, 1, 0, 2, 1, 0, 1, 2]).repeat_interleave(200)
turns = 0.99 * torch.linalg.matrix_exp(torch.tensor([0.1, 0.35, 0.9])[:, None, None] * torch.tensor([[0, -1], [1, 0]]))
shaft = [torch.ones(2)]
for mode in schedule[1:]:
    shaft.append(turns[mode] @ shaft[-1] + 0.15 * torch.randn(2))
readings = torch.stack(shaft) @ torch.randn(2, 4) + 20 + 0.3 * torch.randn(len(schedule), 4)
readings[torch.rand_like(readings) < 0.15] = torch.nan  # dropped packets

model = ssm.SwitchingLDS(regimes=6, states=2, channels=4, prior=ssm.StickyHDP())  # six modes at most
model.fit(readings)
with torch.no_grad():
    modes = model(readings).regimes.argmax(-1)
    rates = torch.linalg.eigvals(model.transition[modes.unique()]).angle().abs()[:, 0].sort().values
    ahead = model.forecast(readings, horizon=20)

print(f"{len(rates)} modes, at {', '.join(f'{rate:.2f}' for rate in rates)} radians a step (true: 0.1, 0.35, 0.9)")
print(f"the first sensor in 20 steps: {ahead.means[-1, 0]:.1f} ± {ahead.covariances[-1, 0, 0].sqrt():.1f}")
