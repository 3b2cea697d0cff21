"""Residual statistics, their thresholds, and checks of a signal on its own."""
