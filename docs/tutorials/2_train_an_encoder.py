"""
Train an encoder through an instrument
======================================

As in DDSP, a network hears a note and sets a physical model's controls. It is never told the true ones: its only
teacher is the distance between the note and what the model then plays. Lightning runs the training.
"""

# %%
# The instrument
# --------------
# The bowed string is a waveguide. Stick and slip make its exact gradient rough, so we ask for the smoothed one. Here is
# one pitch, bowed near the bridge and then further from it.

import matplotlib.pyplot as plt
import torch
from IPython.display import Audio
from pytorch_lightning import Callback, Trainer, seed_everything
from torch import nn

from torchbow import synth
from torchbow.lightning import EncoderTask, ExcerptData

RATE, PITCH, HZ = 44100, 60, 261.63
seed_everything(0, verbose=False)
string = synth.BowedString(RATE, gradient="smoothed").requires_grad_(False)
near_and_far = torch.tensor(string.ranges["position"])[:, None]
Audio(string(torch.full((2, 100), HZ), position=near_and_far.expand(2, 100)).flatten(), rate=RATE)

# %%
# The network
# -----------
# Any module will do that takes the audio, its pitch and its loudness. It gives one unbounded number for each control,
# and the task maps those into the ranges in which the string plays.


class Listener(nn.Module):
    def __init__(self, controls):
        super().__init__()
        self.layers = nn.Sequential(nn.BatchNorm1d(400), nn.Linear(400, 128), nn.SiLU(), nn.Linear(128, controls))

    def forward(self, audio, f0_hz, loudness_db):
        stft = torch.stft(audio, 2048, 1024, window=torch.hann_window(2048), return_complex=True)
        mean_spectrum = stft[:, :400].abs().mean(-1)
        return self.layers((mean_spectrum + 1e-4).log())


# %%
# Training
# --------
# Without a ``folder``, the data are notes that the string plays itself, at random settings. So after each epoch the
# task can say what share of each control's variance the network explains. With no ``lead`` it hears each
# note's attack too, which tells most about the bow's force.

CONTROLS = ["force", "speed", "position"]


class History(Callback):
    def __init__(self):
        self.explained = []

    def on_train_epoch_end(self, trainer, task):
        self.explained.append([float(trainer.callback_metrics[f"r2_{name}"]) for name in CONTROLS])


task = EncoderTask(string, Listener(len(CONTROLS)), controls=CONTROLS, loss="mfcc", lead=0)
notes = ExcerptData(pitches=(PITCH, PITCH), steps=25)
history = History()
quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "enable_model_summary": False}
Trainer(max_epochs=10, gradient_clip_val=0.05, accelerator="cpu", callbacks=[history], **quiet).fit(task, notes)

figure, axes = plt.subplots(figsize=(7, 3.5), layout="constrained")
axes.plot(range(25, 251, 25), history.explained, marker="o", label=CONTROLS)
axes.set(xlabel="steps", ylabel="R²", ylim=(-0.5, 1))
_ = axes.legend()

# %%
# Try it
# ------
# The network hears a new note, and the string plays what it finds. First comes the note, and then the answer.

f0_hz = torch.full((1, 100), HZ)
true = synth.ControlHead(string, CONTROLS)(torch.tensor([0.3, 0.8, -0.8]))
note = string(f0_hz, **true)
with torch.no_grad():
    found = task.eval()(note[:, -RATE // 2 :], f0_hz[:, -50:], torch.zeros(1, 50))
found = {name: values.median() for name, values in found.items()}
for name in CONTROLS:
    print(f"{name}: played with {true[name]:.3f}, found {found[name]:.3f}")
Audio(torch.cat([note[0], string(f0_hz, **found)[0]]), rate=RATE)

# %%
# To train on recordings, give ``ExcerptData`` a ``folder``. :doc:`/docs/encoders` has the rest.
