"""Which pitches sound and begin, in a whole recording or as a stream. Onsets, alignment, pitch and following use it."""

from torchbow.hearing.ear import Ear, export_onnx
from torchbow.hearing.network import LOWEST_PITCH, Logits
from torchbow.hearing.stream import EarStream

__all__ = ["LOWEST_PITCH", "Ear", "EarStream", "Logits", "export_onnx"]
