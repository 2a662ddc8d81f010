"""MusicXML, plain or compressed: one order of bars for the whole score, and one clock for all its parts."""

from torchbow.io.musicxml.unfolding import musicxml_parts

__all__ = ["musicxml_parts"]
