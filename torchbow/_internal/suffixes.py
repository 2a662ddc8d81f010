"""The endings by which files in a folder are picked, and by which outputs are told apart."""

PLAIN_SUFFIXES = (".wav", ".wave", ".rf64", ".w64", ".flac", ".ogg", ".oga", ".opus", ".mp3", ".aif", ".aiff", ".m4a")
OTHER_SOUND_SUFFIXES = (".aac", ".aifc", ".amr", ".au", ".caf", ".m4b", ".mka", ".weba", ".webm", ".wma", ".wv")
VIDEO_SUFFIXES = (".3gp", ".avi", ".flv", ".m4v", ".mkv", ".mov", ".mp4", ".mpeg", ".mpg", ".mts", ".ogv", ".wmv")
AUDIO_SUFFIXES = (*PLAIN_SUFFIXES, *OTHER_SOUND_SUFFIXES, *VIDEO_SUFFIXES)
MIDI_SUFFIXES = (".mid", ".midi")
SCORE_SUFFIXES = (*MIDI_SUFFIXES, ".musicxml", ".mxl", ".xml", ".csv", ".tsv")
PICTURE_SUFFIXES = (".png", ".jpg", ".jpeg", ".pdf", ".svg", ".svgz", ".eps", ".ps", ".tif", ".tiff", ".webp", ".gif")
