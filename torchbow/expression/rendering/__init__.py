"""New performances: from scores, by timbre transfer, and by edits."""
