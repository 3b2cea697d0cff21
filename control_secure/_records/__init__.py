"""Responses and log files, turned into checked arrays."""
