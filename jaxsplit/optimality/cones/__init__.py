"""The terms that Newton's equations take as cones, each with the same few verbs.

base          the verbs
second_order  the second-order cone, sums of norms, and the ball
semidefinite  symmetric matrices
nonsymmetric  the exponential and the power cone
product       which terms are cones, and all those of a problem side by side
"""
