"""Step 4: the kind, the size and the estimate of each incident. No status changes."""
