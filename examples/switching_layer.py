"""The switching Kalman layer inside a network: an encoder learns to undo a compressor, judged by the dynamics."""

import torch

from torchbow.expression import SwitchingDynamics


class Network(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.expand = torch.nn.Parameter(torch.ones(()))
        self.timbre = torch.nn.Conv1d(1, 3, 5, padding=2)
        self.split = SwitchingDynamics(primitives=3, steps=2)

    def forward(self, loudness):
        return self.split(self.expand * loudness, self.timbre(loudness[:, None]).mT.tanh()).dynamics


def batch():
    """Crescendos under a tremolo, compressed two to one, and the crescendos alone."""
    dynamics = torch.randn(4, 1) * torch.linspace(-6, 6, 200)
    return (dynamics + 2 * torch.sin(torch.arange(200) / 3 + 6 * torch.rand(4, 1))) / 2, dynamics


torch.manual_seed(0)
network = Network()
optimiser = torch.optim.Adam(network.parameters(), 0.04)
for _ in range(60):
    loudness, dynamics = batch()
    optimiser.zero_grad()
    torch.nn.functional.mse_loss(network(loudness), dynamics).backward()
    optimiser.step()

print(f"expansion: {network.expand.item():.2f} (true: 2)")
