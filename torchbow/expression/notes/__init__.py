"""What is measured on each note."""
