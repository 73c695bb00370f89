"""The terms that Newton's equations take as cones, each with the same few verbs.

base          the verbs
sparse_frame  a cone's frame in a sparse factor
lorentz       the algebra of second-order cones
second_order  the second-order cone, sums of norms, and the ball
semidefinite  symmetric matrices
nonsymmetric  the exponential and the power cone
product       which terms are cones, and all those of a problem side by side
"""
