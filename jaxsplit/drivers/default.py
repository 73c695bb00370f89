"""The method that `solve` uses when it is given none."""

from typing import TypeVar

import jax

from jaxsplit.core import backend
from jaxsplit.core.pytree import Node, nodes
from jaxsplit.functions.affine import Linear
from jaxsplit.functions.base import Function
from jaxsplit.functions.denoiser import Denoiser
from jaxsplit.functions.smooth import LeastSquares, LinearModel, Quadratic
from jaxsplit.functions.spectral import NegLogDet
from jaxsplit.methods.absolute import AbsADMM
from jaxsplit.methods.admm import ADMM
from jaxsplit.methods.alm import ALM
from jaxsplit.methods.interior_point.method import InteriorPoint
from jaxsplit.methods.prox_gradient import ProxGradient
from jaxsplit.methods.regularized import RegularizedADMM
from jaxsplit.methods.shared.method import Method
from jaxsplit.methods.shared.relay import Relay
from jaxsplit.methods.shared.rewritten import Rewritten
from jaxsplit.methods.working_set.method import WorkingSet
from jaxsplit.operators import entries
from jaxsplit.operators.build import Stack
from jaxsplit.operators.dense import Matrix
from jaxsplit.operators.imaging import FiniteDifference
from jaxsplit.operators.sparse import Sparse
from jaxsplit.problems import newton
from jaxsplit.problems.absolute import AbsConstrained
from jaxsplit.problems.base import Problem
from jaxsplit.problems.composite import Composite
from jaxsplit.problems.equality import EqualityConstrained
from jaxsplit.problems.origin import Origin
from jaxsplit.problems.state import State
from jaxsplit.problems.units import Block, Units, prefers_one_unit

P = TypeVar("P", bound=Problem)

# Unknowns in a matrix x up to which Newton steps on all of them are preferred to a working set.
# Its own rounds are slow on ill-conditioned data, so it is tried sooner if a relay can take over.
_FEW, _FEW_BESIDE_RELAY = 2500, 256
_ORDERING_WORK = 1e7  # in each of a solve's dense factorizations: they then cost what ordering does


def default_method(problem: Problem, start: State, unrolled: bool = False) -> Method:
    if WorkingSet.suits_entrywise(problem):
        return WorkingSet()
    if any(isinstance(node, Denoiser) for node in nodes(problem)):  # it knows only the user's units
        return _first_order(problem, start)
    may_relay = not unrolled and Relay.suits(problem, start)
    prefers_newton = _prefers_newton(problem, start)
    is_small = start.x.size <= (_FEW_BESIDE_RELAY if may_relay else _FEW)
    if WorkingSet.suits(problem) and not (unrolled or prefers_newton and is_small):
        return Relay(WorkingSet()) if may_relay else WorkingSet()
    if prefers_newton:
        method: Method = InteriorPoint()
    else:
        method = _first_order(problem, start)
        if may_relay:
            method = Relay(method)
        if not all(map(_has_one_unit, problem.blocks(start.x, start.y, start.dual))):
            method = Rewritten(method, Units.of)
    return Rewritten(method, Origin.of) if Origin.suits(problem) else method


def ordered(problem: P) -> P:
    """The problem with a banded order for Newton's equations, if its pattern is concrete."""
    if not any(map(_may_repay_ordering, nodes(problem))):
        return problem
    found = []

    def order() -> None:  # traced, so that the data's arithmetic is skipped
        shapes = problem.shapes()
        form = None if shapes is None else problem.piecewise(shapes.x)
        found.append(None if form is None else newton.ordering_of(form))

    jax.eval_shape(order)
    return problem.replace(ordering=found[0])


def _may_repay_ordering(node: Node) -> bool:
    if isinstance(node, Sparse):
        # Under a trace the order is found once for many solves.
        return (
            node.shape[0] * node.shape[1] ** 2 > _ORDERING_WORK or not backend.is_outside_traces()
        )
    return isinstance(node, FiniteDifference)


def _prefers_newton(problem: Problem, start: State) -> bool:
    form = problem.piecewise(start.x.shape)
    if form is None or not all(h.convex for h, _ in form.smooth):
        return False
    if isinstance(problem, Composite) and problem.has_gradient:
        return any(_needs_newton(h) for h, _ in form.smooth) and newton.is_affordable(form)
    return newton.is_affordable(form)


def _needs_newton(h: Function) -> bool:
    """Whether gradient steps may be slow on it, with no working set to turn to."""
    inside = h.Q if isinstance(h, Quadratic) else h.A if isinstance(h, LinearModel) else None
    return isinstance(h, Linear) or isinstance(inside, Matrix) and not isinstance(h, LeastSquares)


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
    if any(isinstance(node, NegLogDet) for node in nodes(block.h)):
        return False
    return entries.ties_columns(block.K) or not block.h.smooth or prefers_one_unit(block.h)
