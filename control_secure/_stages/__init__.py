"""From a record to its events: residuals, candidates, evidence, score, accept."""
