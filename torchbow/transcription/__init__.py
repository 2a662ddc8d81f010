"""Piano transcription with Gaussian processes."""

from torchbow.transcription.adaptation import adapt
from torchbow.transcription.base import Transcriber, Transcription
from torchbow.transcription.cubature import CubatureKalmanFilter
from torchbow.transcription.models import export_onnx, transcribe
from torchbow.transcription.online_gp import OnlineGP
from torchbow.transcription.stream import PianoStream

__all__ = [
    "CubatureKalmanFilter",
    "OnlineGP",
    "PianoStream",
    "Transcriber",
    "Transcription",
    "adapt",
    "export_onnx",
    "transcribe",
]
