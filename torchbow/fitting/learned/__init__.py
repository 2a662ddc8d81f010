"""Learning an instrument."""
