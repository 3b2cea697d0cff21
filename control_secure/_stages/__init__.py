"""From a record to its events, in four steps: residuals, score, incidents, description."""
