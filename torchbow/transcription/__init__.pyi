from .base import Transcriber as Transcriber
from .base import Transcription as Transcription
from .deep_kernel.adaptation import adapt as adapt
from .models import export_onnx as export_onnx
from .models import transcribe as transcribe
from .paper.cubature import CubatureKalmanFilter as CubatureKalmanFilter
from .paper.online_gp import OnlineGP as OnlineGP
from .stream import PianoStream as PianoStream
