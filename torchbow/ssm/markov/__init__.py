"""The models whose only hidden part is the regime."""
