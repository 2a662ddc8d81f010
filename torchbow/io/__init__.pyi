from .audio import Audio, load_audio, save_audio
from .degrees import load_degrees
from .files import FileError
from .fits import load_fit, save_fit
from .instruments import load_instrument, save_instrument
from .midi import load_pedal, save_midi
from .models import load_model, load_performer, save_model, save_performer
from .scores import load_score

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
