"""The endings by which files in a folder are picked."""

AUDIO_SUFFIXES = (".wav", ".wave", ".rf64", ".w64", ".flac", ".ogg", ".oga", ".opus", ".mp3", ".aif", ".aiff", ".m4a")
MIDI_SUFFIXES = (".mid", ".midi")
SCORE_SUFFIXES = (*MIDI_SUFFIXES, ".musicxml", ".mxl", ".xml", ".csv", ".tsv")
