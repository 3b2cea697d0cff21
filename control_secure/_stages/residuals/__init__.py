"""Step 1: each channel against what the others say, and the error to expect."""
