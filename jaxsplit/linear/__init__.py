"""Linear systems: Krylov iterations, factorizations, and the choice between them."""
