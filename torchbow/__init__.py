"""From a musical performance to controls a musician would recognise, and back to sound.

Subpackages load on first use, so that ``import torchbow`` costs nothing.
"""

import lazy_loader

__version__ = "0.2.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
