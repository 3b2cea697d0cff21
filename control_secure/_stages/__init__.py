"""From a record to its incidents, in five stages: residuals, candidates, evidence, score, accept."""
