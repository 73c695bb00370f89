"""The test that decides `converged`."""
