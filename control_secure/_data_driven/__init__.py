"""Checks from records alone. Nothing here sees the matrices of a plant."""
