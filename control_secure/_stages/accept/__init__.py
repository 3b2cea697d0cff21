"""Stage 5: from scored candidates to events."""
