"""Fitting the score that judges plants whose noise is not Gaussian and stationary."""
