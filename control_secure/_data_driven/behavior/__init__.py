"""A learned model with its thresholds: the public object, its file and its summary."""
