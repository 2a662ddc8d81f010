"""Audio, scores and saved files."""

from torchbow.io.audio import Audio, load_audio, save_audio
from torchbow.io.degrees import load_degrees
from torchbow.io.files import FileError
from torchbow.io.fits import load_fit, save_fit
from torchbow.io.instruments import load_instrument, save_instrument
from torchbow.io.midi import load_pedal, save_midi
from torchbow.io.models import load_model, load_performer, save_model, save_performer
from torchbow.io.scores import load_score

__all__ = [
    "Audio",
    "FileError",
    "load_audio",
    "load_degrees",
    "load_fit",
    "load_instrument",
    "load_model",
    "load_pedal",
    "load_performer",
    "load_score",
    "save_audio",
    "save_fit",
    "save_instrument",
    "save_midi",
    "save_model",
    "save_performer",
]
