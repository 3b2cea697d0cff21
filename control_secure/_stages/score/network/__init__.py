"""The score of any other plant: one network on the residuals."""
