"""What every layer shares: checks, precision, devices, and atomic files."""
