"""The order of bars: movements, repeats and jumps."""
