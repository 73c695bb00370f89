"""Solve CVXPY's problems, and use them as layers under `jit`, `vmap` and `grad`."""

try:
    import cvxpy as _  # noqa: F401
except ModuleNotFoundError as error:
    raise ImportError("jaxsplit.cvxpy needs CVXPY: install jaxsplit's extra `cvxpy`") from error

from jaxsplit.cvxpy.layer import Layer
from jaxsplit.cvxpy.solver import Solver

__all__ = ["Layer", "Solver"]
