"""The interior-point method. From the top down:

method        set up, step, polish and report
start         the first iterate
progress      when to ask for a check or a polish, and when to give up
certificates  proofs that there is no solution
step          residuals, scaling, factorize, predict, correct, step
polish        Newton's method on the active set
system        the regularized equations that both solve
embedding     what the homogeneous embedding adds to a direction
barrier       the slacks of the multipliers' bounds and cones
sizes         how large an ordinary variable and multiplier are
pieces        the problem in equilibrated units, and the answer that an iterate stands for
"""
