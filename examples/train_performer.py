"""Train a network with Lightning to drive the violin from pitch and loudness, and let it play a scale.

    python examples/train_performer.py RECORDING_OR_FOLDER OUTPUT_FOLDER [STEPS]

``torchbow train --config performer --data.folder FOLDER -o OUTPUT_FOLDER`` does the same training.
"""

import sys
from pathlib import Path

import torch
from pytorch_lightning import Trainer

from torchbow import io, music
from torchbow.lightning import PerformerTask, SoloData

recordings, output, steps = sys.argv[1], Path(sys.argv[2]), int([*sys.argv, 1000][3])
Trainer(max_steps=steps, default_root_dir=output, gradient_clip_val=1.0).fit(PerformerTask(), SoloData(recordings))

performer = io.load_performer(output / "model.pt")
pitch = torch.tensor([62, 64, 66, 67, 69, 71, 73, 74]).repeat_interleave(40) + 0.15 * torch.sin(
    0.36 * torch.arange(320)
)
with torch.no_grad():
    scale = performer(music.midi_to_hz(pitch), torch.linspace(-30, -15, 320))
io.save_audio(output / "scale.wav", scale, performer.violin.sample_rate)
