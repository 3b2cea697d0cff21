"""Checks from the matrices of a plant. Nothing here learns a model."""
