"""Detection and isolation, one sample at a time."""
