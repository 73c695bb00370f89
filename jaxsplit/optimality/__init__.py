"""The optimality conditions: their units, their piecewise form, and their derivative."""
