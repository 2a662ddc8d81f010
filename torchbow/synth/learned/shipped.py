"""The instruments that come with torchbow."""

from pathlib import Path

from torchbow._internal.saved import from_bytes, shipped_path
from torchbow.synth.learned.instrument import Instrument

SHIPPED = "violin", "viola", "cello", "flute", "clarinet", "saxophone"


def shipped_file(name: str) -> Path:
    return shipped_path("checkpoints", f"{name}.pt")


def shipped_instrument(name: str) -> Instrument:
    return Instrument._from_saved(from_bytes(shipped_file(name).read_bytes()))
