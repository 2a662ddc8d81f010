"""The online GPDM on a series that is not music: a pendulum's angle and speed, from six noisy sensors."""

import torch

from torchbow.transcription import OnlineGPDM

torch.manual_seed(0)
states = [torch.tensor([2.0, 0.0])]
for _ in range(1199):
    angle, speed = states[-1]
    speed = speed - 0.1 * angle.sin()
    states.append(torch.stack([angle + 0.1 * speed, speed]))
true = torch.stack(states)
sensors = (true @ torch.randn(2, 6)).tanh() + 0.4 * torch.randn(len(true), 6)

model = OnlineGPDM(frames=500, capacity=40, features=6, outputs=2).fit(sensors[:500], true[:500])
model.update(sensors[500:900], true[500:900])  # it goes on learning, in bounded memory
mean, variance, latents = model(sensors[900:])

errors = mean - true[900:]
print(f"error {errors.square().mean().sqrt():.2f}, of a deviation of {true.std():.2f}")
print(f"within two of its own deviations: {(errors.abs() < 2 * variance.sqrt()).float().mean():.0%}")
