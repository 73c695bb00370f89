"""The piecewise and conic form of a problem, its cones, and Newton's equations."""
