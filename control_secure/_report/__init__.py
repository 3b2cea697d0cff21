"""Verdicts as plots and as HTML."""
