"""The learned player: from notes in their context to terms, and from terms to curves, as in MIDI-DDSP."""
