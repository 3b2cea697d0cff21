"""Replay and delay, from a known input alone."""
