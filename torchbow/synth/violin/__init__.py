"""The source-filter violin: harmonics plus filtered noise, as in DDSP, through a body."""
