"""The method that `solve` uses when it is given none."""

from jaxsplit.core import backend
from jaxsplit.methods.absolute import AbsADMM
from jaxsplit.methods.admm import ADMM
from jaxsplit.methods.alm import ALM
from jaxsplit.methods.prox_gradient import ProxGradient
from jaxsplit.methods.regularized import RegularizedADMM
from jaxsplit.methods.shared.method import Method
from jaxsplit.methods.working_set.method import WorkingSet
from jaxsplit.problems.absolute import AbsConstrained
from jaxsplit.problems.base import Problem
from jaxsplit.problems.composite import Composite
from jaxsplit.problems.equality import EqualityConstrained
from jaxsplit.problems.state import State


def default_method(problem: Problem, start: State) -> Method:
    if isinstance(problem, AbsConstrained):
        return AbsADMM()
    if isinstance(problem, EqualityConstrained):
        return ALM()
    if WorkingSet.suits(problem):
        return WorkingSet()
    if isinstance(problem, Composite) and problem.has_gradient and problem.g.has_prox:
        return ProxGradient()
    split = problem.split()
    if split.coupling is not None:
        return RegularizedADMM()
    if not (split.f.convex and split.g.convex):
        return ADMM()
    if start.dual.size > backend.MEMORY_BOUND_SIZE:
        return ADMM(relaxation=1.8)
    return ADMM(anderson=8)
