"""Stage 5: take the best candidate, mask its cells, and look again."""
