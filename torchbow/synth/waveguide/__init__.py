"""Digital waveguides."""

from torchbow.synth.waveguide import bowed_string, clarinet, voice  # noqa: F401  (importing a class registers it)
