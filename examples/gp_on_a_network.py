"""A sparse GP on top of your own network: both learn from the GP's bound, and the result knows its own doubt."""

import torch
from torch import nn

from torchbow.transcription import SparseRegression

torch.manual_seed(0)
x = 4 * torch.rand(400, 2) - 2
y = (x[:, :1] * x[:, 1:]).sin().sign() + 0.1 * torch.randn(400, 1)  # steps, which no RBF kernel on x suits

network = nn.Sequential(nn.Linear(2, 32), nn.Tanh(), nn.Linear(32, 2))
gp = SparseRegression(frames=len(x), inducing=16, features=2, outputs=1).fit(network(x), y, steps=0)
optimiser = torch.optim.Adam([*network.parameters(), *gp.parameters()], 0.03)
for _ in range(200):
    optimiser.zero_grad()
    gp.loss(network(x), y).backward()
    optimiser.step()
gp.condition(network(x), y)

with torch.no_grad():
    mean, variance, _ = nn.Sequential(network, gp)(torch.tensor([[1.0, 1.0], [1.0, -1.0]]))
for true, found, deviation in zip((1, -1), mean.flatten(), variance.sqrt().flatten()):
    print(f"{true:+}: {found:+.2f} ± {deviation:.2f}")
