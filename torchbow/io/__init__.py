"""Audio files and saved fits."""

from torchbow.io.audio import Audio, load_audio, save_audio
from torchbow.io.files import FileError
from torchbow.io.fits import load_fit, save_fit

__all__ = ["Audio", "FileError", "load_audio", "load_fit", "save_audio", "save_fit"]
