"""Score following: where a soloist is, as the playing arrives."""
