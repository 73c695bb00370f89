"""Count rows and variables in equilibrated units."""

from typing import Self

from jaxsplit.core.pytree import nodes
from jaxsplit.functions.spectral import NegLogDet
from jaxsplit.operators import entries
from jaxsplit.planning.reduction import Reduction
from jaxsplit.problems.base import Block, Problem, Units
from jaxsplit.problems.state import Point, State
from jaxsplit.problems.units import prefers_one_unit, units_to_solve_in


class Scaling(Reduction):
    units: Units

    description = "units equilibrated"

    @staticmethod
    def suits(problem: Problem, point: State) -> bool:
        return not all(map(_has_one_unit, problem.blocks(point.x, point.y, point.dual)))

    @classmethod
    def of(cls, problem: Problem, point: State) -> Self:
        return cls(units_to_solve_in(problem, point))

    def apply(self, problem: Problem) -> Problem:
        return problem.in_units(self.units)

    def forward(self, point: Point) -> Point:
        return self.units.forward(point)

    def backward(self, point: Point) -> Point:
        return self.units.backward(point)


def _has_one_unit(block: Block) -> bool:
    """Whether other units could change nothing: all entries are alike, as in most images."""
    if entries.holds_stack(block.K) or not entries.is_uniform(block.K):
        return False
    if any(isinstance(node, NegLogDet) for node in nodes(block.h)):
        return False
    return entries.ties_columns(block.K) or not block.h.smooth or prefers_one_unit(block.h)
