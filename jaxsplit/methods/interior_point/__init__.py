"""The interior-point method of multipliers. From the top down:

method        take a step, keep the best answer, look for a certificate
steering      which kind of step comes next
steps         the start, an interior step and the polish: one factorization and a few solves
embedding     what keeps mu from falling faster than the residuals, on cones
barrier       the slacks of the multipliers' bounds and cones, and Mehrotra's corrector
pieces        the problem in equilibrated units, and the answer that an iterate stands for
extremes      the entries that would swamp the others
certificates  proofs that there is no solution
"""
