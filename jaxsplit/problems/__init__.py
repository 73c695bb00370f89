"""A file for each model, then their state, starting point, optimality and derivative."""
