"""Stage 1: what the other channels say each should be, and the error to expect."""
