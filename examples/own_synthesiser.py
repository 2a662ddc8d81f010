"""Fit a synthesiser of your own: here, the brightness and decay of a two-operator FM voice."""

import torch
from torch.distributions import constraints

from torchbow.fitting import fit

RATE = 16000


class FM(torch.nn.Module):
    def forward(self, index, decay):
        time = torch.arange(RATE // 2) / RATE
        phase, envelope = 2 * torch.pi * 220 * time, torch.exp(-decay * time)
        return envelope * torch.sin(phase + index * envelope * torch.sin(2 * phase))


target = FM()(index=2.5, decay=6.0)
start = {"index": torch.tensor(1.0), "decay": torch.tensor(2.0)}
positive = dict.fromkeys(start, constraints.positive)
found = fit(FM(), target, start, sample_rate=RATE, constraints=positive).controls
print({name: round(value.item(), 2) for name, value in found.items()}, "(true: 2.5 and 6)")
