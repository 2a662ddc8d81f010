"""Piano transcription with Gaussian processes."""

from torchbow.transcription.base import Transcriber, Transcription
from torchbow.transcription.cubature import CubatureKalmanFilter
from torchbow.transcription.models import transcribe
from torchbow.transcription.online_gp import OnlineGP

__all__ = ["CubatureKalmanFilter", "OnlineGP", "Transcriber", "Transcription", "transcribe"]
