"""The loops of the waveguide instruments."""

from torchbow.ops.waveguide.functions import bow_loop, reed_loop

__all__ = ["bow_loop", "reed_loop"]
