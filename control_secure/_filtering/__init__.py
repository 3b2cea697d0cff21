"""Kalman filtering and smoothing, with gaps."""
