"""Linear operators: how to apply them, and what structure they have."""
