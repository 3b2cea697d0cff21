"""Step 3: from the table to spans and their statuses."""
