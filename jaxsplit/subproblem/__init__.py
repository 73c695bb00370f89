"""The block subproblem that every splitting method solves, and the iterations it may need."""
