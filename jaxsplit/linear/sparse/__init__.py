"""LDLᵀ for sparse quasi-definite matrices, which have one in every order (Vanderbei, 1995).

ordering  an order with little fill, on the host
tree      the elimination tree, and the columns of L that it implies
symbolic  the pattern of L, its dense root, and the work that they predict
mixing    rows that enter in combinations, as those of a cone do
factor    the numbers, and solves
columns   their sparse part one column at a time, for the CPU
levels    the same for many columns at once, for other devices
"""
