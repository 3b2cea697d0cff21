"""Step 2: one table of the log odds that each reading is false, and that the plant is upset."""
