"""Instruments and reverb for a sound card's short blocks."""
