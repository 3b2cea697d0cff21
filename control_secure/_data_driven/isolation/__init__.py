"""Which hypothesis explains a record that does not fit."""
