"""The score where the linear model holds: tests of known rate, and a search over subsets."""
