from .adaptation import adapt
from .base import Transcriber, Transcription
from .models import export_onnx, transcribe
from .paper.cubature import CubatureKalmanFilter
from .paper.online_gp import OnlineGP
from .stream import PianoStream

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
