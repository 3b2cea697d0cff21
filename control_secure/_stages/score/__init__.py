"""Stage 4: the chance that a candidate is real."""
