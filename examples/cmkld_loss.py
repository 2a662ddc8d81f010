"""CMKLD as a loss: learn how sharply a note must be attacked to be as surprising as a recorded one."""

import torch

from torchbow.features import CMKLD

RATE = 16000
time = torch.arange(RATE // 2) / RATE
surprise = CMKLD(RATE, window=0.02)


def note(attack_seconds):
    return 0.2 * torch.sigmoid((time - 0.2) / attack_seconds) * torch.sin(2 * torch.pi * 440 * time)


wanted = surprise(note(0.004))
log_attack = torch.tensor(0.03).log().requires_grad_()
optimiser = torch.optim.Adam([log_attack], 0.05)
for _ in range(200):
    optimiser.zero_grad()
    torch.nn.functional.mse_loss(surprise(note(log_attack.exp())), wanted).backward()
    optimiser.step()

attack = log_attack.exp().item()
print(f"attack: {1000 * attack:.1f} ms (true: 4.0)")
