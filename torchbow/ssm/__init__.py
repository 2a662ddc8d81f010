"""State-space models for any data: linear, hidden Markov and switching, as modules and as distributions."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
