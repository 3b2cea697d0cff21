"""Stage 3: numbers about a candidate that mean the same on every plant."""
