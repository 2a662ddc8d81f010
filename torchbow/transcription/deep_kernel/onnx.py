"""The default piano model as an ONNX file."""

import copy
import os

import torch
from torch import Tensor, nn

from torchbow.features.resampling import ANALYSIS_RATE
from torchbow.music.rolls import Rolls
from torchbow.transcription.base import Transcriber
from torchbow.transcription.deep_kernel.model import DeepKernelGP
from torchbow.transcription.deep_kernel.predictive import Predictive


class OnnxModel(nn.Module):
    """With the GP's factorisations done beforehand, since ONNX has none."""

    def __init__(self, model: Transcriber, pedal: bool = False) -> None:
        super().__init__()
        if not isinstance(model, DeepKernelGP):
            raise ValueError("only a deep-kernel model can be exported")
        if pedal:
            model.check_pedal()
        self.pedal = pedal
        self.model = copy.deepcopy(model).to("cpu", torch.float32).requires_grad_(False)
        for name, value in self.model.gp.predictive(torch.zeros(()))._asdict().items():
            self.register_buffer(name, value.detach().clone())
        del self.model.gp

    def forward(self, audio: Tensor) -> tuple[Tensor, ...]:
        predictive = Predictive(*(getattr(self, name) for name in Predictive._fields))
        levels = self.model.compressed(self.model.spectrum.portable(audio))
        features, latents = self.model.unadapted(levels, predictive)
        return *self.model.adapted(features, latents), *(self.model.ends(levels, features) if self.pedal else ())

    def write(self, path: str | os.PathLike[str]) -> None:
        torch.onnx.export(
            self.eval(),
            (torch.zeros(1, ANALYSIS_RATE),),
            path,
            input_names=["audio"],
            output_names=[*Rolls._fields, *(("release", "pedal") if self.pedal else ())],
            dynamic_shapes=({1: torch.export.Dim.AUTO},),
            external_data=False,
            verbose=False,
        )
