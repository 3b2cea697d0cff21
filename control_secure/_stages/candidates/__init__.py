"""Stage 2: the causes and spans that are worth weighing."""
