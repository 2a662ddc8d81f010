"""What a teacher would say of a performance that has a score."""
