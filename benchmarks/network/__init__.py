"""Fitting the network that scores a whole log: ``python -m benchmarks.network.fit``."""
