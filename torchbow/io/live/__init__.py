"""Microphones, loudspeakers and MIDI ports."""
