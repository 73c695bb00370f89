"""Functions: a value, and a proximal map or a gradient."""
