"""The score of a plant that no linear model holds for: one network on the residuals."""
