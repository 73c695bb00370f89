"""The method that `solve` uses when it is given none."""

from jaxsplit.core import backend
from jaxsplit.methods.absolute import AbsADMM
from jaxsplit.methods.admm import ADMM
from jaxsplit.methods.alm import ALM
from jaxsplit.methods.prox_gradient import ProxGradient
from jaxsplit.methods.regularized import RegularizedADMM
from jaxsplit.methods.shared.method import Method
from jaxsplit.methods.shared.rewritten import Rewritten
from jaxsplit.methods.working_set.method import WorkingSet
from jaxsplit.operators import entries
from jaxsplit.operators.build import Stack
from jaxsplit.problems.absolute import AbsConstrained
from jaxsplit.problems.base import Problem
from jaxsplit.problems.composite import Composite
from jaxsplit.problems.equality import EqualityConstrained
from jaxsplit.problems.origin import Origin
from jaxsplit.problems.state import State
from jaxsplit.problems.units import Block, Units, prefers_one_unit


def default_method(problem: Problem, start: State) -> Method:
    if WorkingSet.suits(problem):
        return WorkingSet()
    method = _first_order(problem, start)
    blocks = problem.blocks(start.x, start.y, start.dual)
    if not all(map(_has_one_unit, blocks)):
        method = Rewritten(method, Units.of)
    return Rewritten(method, Origin.of) if Origin.suits(problem) else method


def _first_order(problem: Problem, start: State) -> Method:
    if isinstance(problem, AbsConstrained):
        return AbsADMM()
    if isinstance(problem, EqualityConstrained):
        return ALM()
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


def _has_one_unit(block: Block) -> bool:
    """Whether other units could change nothing: all entries are alike, as in most images."""
    if isinstance(block.K, Stack) or not entries.is_uniform(block.K):
        return False
    return entries.ties_columns(block.K) or not block.h.smooth or prefers_one_unit(block.h)
