"""The default for sparse regression. From the top down:

method       the rounds, and the falling weight
rounds       one round: rank the columns, and run the first engine that suits
widths       which engines there are, on how many columns
model        the quadratic model that an engine minimises
first_order, pivoting, leaps    the engines
blocks       the same idea for groups and tasks
tuning       the numbers that set their speed
"""
