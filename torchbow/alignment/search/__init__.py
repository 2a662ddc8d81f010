"""The likeliest path through a score's chords, by a beam search that passes tokens.

``weights`` states the model, ``beam`` moves the tokens on by a frame, and ``visits`` remembers where they have been.
``whole`` runs them over a recording, and ``live`` as the sound arrives.
"""
