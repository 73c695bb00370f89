"""All that depends on how CVXPY works inside."""

import contextlib
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, Self

import cvxpy as cp
import numpy as np
import scipy.sparse
from cvxpy import settings
from cvxpy.constraints import PSD, SOC, ExpCone, NonNeg, PowCone3D, Zero
from cvxpy.constraints.cones import Cone
from cvxpy.reductions.solution import Solution, failure_solution
from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver
from cvxpy.reductions.solvers.defines import SOLVER_MAP_CONIC

from jaxsplit.core.inputs import Input, Shape
from jaxsplit.cvxpy.program import ConeProgram, ConeRows, Tensor
from jaxsplit.functions import cones, spectral

_SHORT = 4  # entries: sums over more are faster along the last axis


class Outcome(NamedTuple):
    status: str
    objective: float
    x: np.ndarray
    multipliers: np.ndarray
    steps: int
    seconds: float
    extra: object


class Interface(ConicSolver):
    """What CVXPY asks of a solver. A subclass defines `run`."""

    MIP_CAPABLE = False
    SUPPORTED_CONSTRAINTS: Input = [Zero, NonNeg, SOC, PSD, ExpCone, PowCone3D]
    EXP_CONE_ORDER: Input = [0, 1, 2]

    def run(
        self,
        program: ConeProgram,
        parameters: np.ndarray,
        last: Input,
        verbose: bool,
        **options: Input,
    ) -> Outcome:
        """`last` is the `extra` of an earlier result to start from, or None."""
        raise NotImplementedError

    def name(self) -> str:
        return "JAXSPLIT"

    def import_solver(self) -> None:
        """It is imported already."""

    def cite(self, data: Input) -> str:
        return "@misc{jaxsplit, title = {jaxsplit: operator-splitting solvers in JAX}}"

    def supports_quad_obj(self) -> bool:
        return True

    def solve_via_data(
        self,
        data: Input,
        warm_start: bool,
        verbose: bool,
        solver_opts: Input,
        solver_cache: Input = None,
    ) -> Outcome:
        # CVXPY may reuse its objects for new numbers, so only the matrices themselves are trusted.
        cache = {} if solver_cache is None else solver_cache
        constraints = data[settings.PARAM_PROB].constraints
        P = data.get(settings.P, (0, 0))
        matrices = P, data[settings.C][None], -data[settings.A], data[settings.B][:, None]
        entries = [_entries(each) for each in matrices]
        form = _Form.of(entries, constraints)
        known, program, last = cache.get(self.name(), (None, None, None))
        if known != form:
            program = _program_of_entries(entries, constraints)
            last = last if known and known.shapes == form.shapes else None
        options = {k: v for k, v in (solver_opts or {}).items() if k != "use_quad_obj"}
        values = np.concatenate([each.data for each in entries])
        result = self.run(program, values, last if warm_start else None, verbose, **options)
        cache[self.name()] = form, program, result.extra
        return result

    def invert(self, result: Outcome, inverse_data: Input) -> Solution:
        facts = {
            settings.NUM_ITERS: result.steps,
            settings.SOLVE_TIME: result.seconds,
            settings.EXTRA_STATS: result.extra,
        }
        constraints = inverse_data[self.EQ_CONSTR] + inverse_data[self.NEQ_CONSTR]
        duals = {c.id: _as_dual(c, result.multipliers[rows]) for c, rows in _rows(constraints)}
        if result.status in settings.SOLUTION_PRESENT:
            value, x = result.objective + inverse_data[settings.OFFSET], inverse_data[self.VAR_ID]
            return Solution(result.status, value, {x: result.x}, duals, facts)
        failure = failure_solution(result.status, facts)
        if result.status == cp.INFEASIBLE:
            failure.dual_vars = duals
        return failure


def register(solver: Interface) -> None:
    """Some atoms, such as `perspective`, look the solver up again by its name."""
    SOLVER_MAP_CONIC[solver.name()] = solver


def _entries(matrix: Input) -> Input:
    """In coordinates. Zeros stay, so that the pattern does not depend on the parameters' values."""
    if not isinstance(matrix, np.ndarray):
        return scipy.sparse.coo_array(matrix)
    places = tuple(np.indices(matrix.shape).reshape(2, -1))
    return scipy.sparse.coo_array((matrix.ravel(), places), matrix.shape)


class _Form(NamedTuple):
    """All of a canonical problem but the values of its entries."""

    shapes: object
    pattern: list[bytes]

    @classmethod
    def of(cls, entries: Sequence[Input], constraints: Sequence[Input]) -> Self:
        shapes = [each.shape for each in entries], [(type(c), c.shape) for c in constraints]
        arrays = [*(index for each in entries for index in each.coords), *_exponents(constraints)]
        return cls(shapes, [array.tobytes() for array in arrays])


def _program_of_entries(entries: Sequence[Input], constraints: Sequence[Input]) -> ConeProgram:
    """Its parameters are the entries of P, q, A and b, in that order."""
    ends = np.cumsum([each.nnz for each in entries])
    P, q, A, b = (
        Tensor(M.row, M.col, np.arange(end - M.nnz, end), np.ones(M.nnz), (*M.shape, ends[-1] + 1))
        for M, end in zip(entries, ends, strict=True)
    )
    return ConeProgram(P, q, A, b, list(_blocks(constraints, A.shape[0])))


def _exponents(constraints: Sequence[Input]) -> list[np.ndarray]:
    return [np.ravel(c.alpha.value, "F") for c in constraints if isinstance(c, PowCone3D)]


def _columns(source: Input, parameter: cp.Parameter) -> np.ndarray:
    return source.param_id_to_col[parameter.id] + np.arange(parameter.size)


def _rows(constraints: Sequence[Input]) -> Iterator[tuple[Input, np.ndarray]]:
    start = 0
    for constraint in constraints:
        yield constraint, np.arange(start, start := start + constraint.size)


def _as_dual(constraint: Input, values: np.ndarray) -> np.ndarray | float:
    if isinstance(constraint, PSD) and len(constraint.shape) > 2:
        return values.reshape(constraint.shape, order="F")
    return float(values[0]) if len(values) == 1 else values


def _tensor(flat: Input, height: int, width: int) -> Tensor:
    """CVXPY keeps a row for each entry, in column order, and a column for each parameter."""
    flat = scipy.sparse.coo_array(flat)
    columns, rows = divmod(flat.row.astype(np.int64), max(height, 1))
    return Tensor(rows, columns, flat.col, flat.data, (height, width, flat.shape[1])).where(
        flat.data != 0
    )


def _split(tensor: Tensor) -> tuple[Tensor, Tensor]:
    """The last column apart."""
    height, width, count = tensor.shape
    matrix, last = (
        tensor.where(tensor.columns < width - 1),
        tensor.where(tensor.columns == width - 1),
    )
    last = last._replace(columns=0 * last.columns, shape=(height, 1, count))
    return matrix._replace(shape=(height, width - 1, count)), last


def _costs(source: Input) -> Tensor:
    return _split(_tensor(source.q if hasattr(source, "q") else source.c, 1, source.x.size + 1))[0]


def _rows_of(source: Input) -> tuple[Tensor, Tensor]:
    """A and b."""
    height = sum(c.size for c in source.constraints)
    flat = source.A if height else scipy.sparse.coo_array((1, source.total_param_size + 1))
    return _split(_tensor(flat, height, source.x.size + 1))


def _blocks(constraints: Sequence[Input], height: int) -> Iterator[ConeRows]:
    def picked(index: np.ndarray) -> Input:
        entries = np.ones(index.size), (np.arange(index.size), index.ravel())
        return scipy.sparse.csr_array(entries, (index.size, height))

    found: dict[tuple[type, int], list[np.ndarray]] = {}
    for constraint, rows in _rows(constraints):
        kind = type(constraint)
        if kind is PSD:
            side = constraint.shape[-1]
            rows = rows.reshape(constraint.shape, order="F").reshape(-1, side, side)
        else:
            rows = rows.reshape(len(rows) if kind in (Zero, NonNeg) else constraint.num_cones(), -1)
        kind = NonNeg if kind is not Zero and rows.shape[1] == 1 else kind
        found.setdefault((kind, rows.shape[1]), []).append(rows.reshape(len(rows), -1))
    joined = {key: np.concatenate(parts) for key, parts in found.items()}

    equations, others = (joined.pop((kind, 1), np.zeros(0, int)).ravel() for kind in (Zero, NonNeg))
    if linear := len(equations) + len(others):
        rows = picked(np.append(equations, others))
        yield ConeRows(None, (linear,), rows, np.arange(linear) < len(equations))
    elif not joined:  # 0 ≥ 0
        yield ConeRows(None, (1,), scipy.sparse.csr_array((1, height)))
    for (kind, side), index in joined.items():
        if kind is PSD:  # in CVXPY it constrains the symmetric part alone
            index = index.reshape(-1, side, side)
            yield ConeRows(spectral.PSD(), index.shape, (picked(index) + picked(index.mT)) / 2)
        elif kind is SOC and side > _SHORT:
            index = index[0] if len(index) == 1 else index
            yield ConeRows(cones.SecondOrderCone(-1), index.shape, picked(index))
        else:
            cone = cones.SecondOrderCone() if kind is SOC else cones.ExponentialCone()
            power = kind is PowCone3D and cones.PowerCone(np.concatenate(_exponents(constraints)))
            yield ConeRows(power or cone, index.T.shape, picked(index.T))


class Canonical(NamedTuple):
    """A DPP problem as a program, with the ways in and out."""

    program: ConeProgram
    sources: np.ndarray  # for each of the program's parameters, its entry among the user's, or −1
    from_x: Input  # SciPy matrices to the entries of the wanted expressions
    from_dual: Input

    @classmethod
    def of(
        cls, problem: cp.Problem, parameters: Sequence[cp.Parameter], wanted: Sequence[Input]
    ) -> Self:
        """Entries are in row order."""
        probes = [cp.Parameter(each.size) for each in wanted]
        probed = _probed(problem, probes, wanted)
        with _holding(parameters, lambda _: None):
            data, chain, _ = probed.get_problem_data(_Canonicalizer(), enforce_dpp=True)
        source = data[settings.PARAM_PROB]

        renamed = chain.compose_param_id_map() if hasattr(chain, "compose_param_id_map") else {}
        sources, start = np.full(source.total_param_size, -1, np.int32), 0
        for each in parameters:
            index = np.arange(start, start := start + each.size).reshape(each.shape)
            lowered = source.id_to_param.get(renamed.get(each.id, [each.id])[0])
            if lowered is not None:
                sources[_columns(source, lowered)] = _stored(each, index, lowered.shape)

        P = None if source.P is None else _tensor(source.P, source.x.size, source.x.size)
        q, (A, b) = _costs(source), _rows_of(source)
        columns = np.concatenate([_columns(source, each) for each in probes])
        own_q, own_b = (each.where(~np.isin(each.parameters, columns)) for each in (q, b))
        program = ConeProgram(P, own_q, A, own_b, list(_blocks(source.constraints, A.shape[0])))
        costs, shifts = (each.vector().matrix.tocsc()[:, columns] for each in (q, b))
        return cls(program, sources, costs.T, (program.rows @ shifts).T)


def _probed(
    problem: cp.Problem, probes: Sequence[cp.Parameter], wanted: Sequence[Input]
) -> cp.Problem:
    """A problem whose minimum has the wanted entries as its derivatives in the probes.

    CVXPY may lower a variable or a constraint in many ways, so their maps are read from where
    the probes arrive: a variable's in the costs, and a dual variable's in the rows' constants.
    """
    objective, constraints = problem.objective.expr, list(problem.constraints)
    objective = -objective if isinstance(problem.objective, cp.Maximize) else objective
    places = dual_places(problem)
    for probe, each in zip(probes, wanted, strict=True):
        if isinstance(each, cp.Variable) and each.id in places:
            index, position = places[each.id]
            old, shift = constraints[index], cp.reshape(probe, each.shape, order="C")
            is_cone = isinstance(old, Cone | NonNeg) and not isinstance(old, Zero)
            sides = list(old.args)
            sides[position] = sides[position] - shift if is_cone else sides[position] + shift
            constraints[index] = old.copy(sides)
            continue
        entries: cp.Expression = cp.reshape(each, (each.size,), order="C")
        if each.parameters():  # they are in its bounds, yet CVXPY would refuse the product
            bounded, entries = entries, cp.Variable(each.size)
            constraints.append(entries == bounded)
        objective += probe @ entries
    return cp.Problem(cp.Minimize(objective), constraints)


def dual_places(problem: cp.Problem) -> dict[int, tuple[int, int]]:
    """By a dual variable's id: the index of its constraint, and of its argument there."""
    return {
        dual.id: (index, position)
        for index, constraint in enumerate(problem.constraints)
        for position, dual in enumerate(constraint.dual_variables)
    }


class InLogarithms(NamedTuple):
    """A geometric program as a convex one."""

    problem: cp.Problem
    parameters: dict[int, cp.Parameter]  # by the index of the user's; an exponent has none
    variables: list[cp.Variable]  # a dual variable is that of the new constraint

    @classmethod
    def of(
        cls,
        problem: cp.Problem,
        parameters: Sequence[cp.Parameter],
        variables: Sequence[cp.Variable],
    ) -> Self:
        if not problem.is_dgp():
            raise ValueError("Layer: gp=True needs a problem that is DGP, with positive variables")
        if not all(part.is_dgp(dpp=True) for part in (problem.objective, *problem.constraints)):
            raise ValueError(
                "Layer: the geometric program is not DPP. A power may have a parameter in its "
                "base or in its exponent, but not in both"
            )
        reduction: Input = cp.reductions.Dgp2Dcp()
        with _holding(parameters, np.ones):  # older releases take the logarithm of each value
            convex, inverse = reduction.apply(problem)
            logarithms = [reduction.canonicalize_tree(each)[0] for each in parameters]
        used, places = {each.id for each in convex.parameters()}, dual_places(problem)
        constraints = {each.id: each for each in convex.constraints}

        def counterpart(variable: cp.Variable) -> cp.Variable:
            if variable.id not in places:
                return reduction.canonicalize_tree(variable)[0]
            index, position = places[variable.id]
            new = constraints[inverse.cons_id_map[problem.constraints[index].id]]
            return new.dual_variables[position]

        kept = {index: each for index, each in enumerate(logarithms) if each.id in used}
        return cls(convex, kept, list(map(counterpart, variables)))


@contextlib.contextmanager
def _holding(parameters: Sequence[Input], value: Callable[[Shape], Input]) -> Iterator[None]:
    """CVXPY takes some problems for DPP, and then builds a parameter's value into their data."""
    values = [each._value for each in parameters]
    try:
        for each in parameters:
            each._value = value(each.shape)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Reading from a sparse")  # CVXPY's own read of None
            yield
    except (TypeError, ValueError, AttributeError, cp.error.ParameterError) as error:
        raise cp.error.DPPError("CVXPY needs a parameter's value to canonicalize it") from error
    finally:
        for each, own in zip(parameters, values, strict=True):
            each._value = own


class _Canonicalizer(Interface):
    def apply(self, problem: Input) -> tuple[Input, Input]:
        """The parameters need have no values."""
        return self._prepare_data_and_inv_data(problem)[1:]


def _stored(parameter: cp.Parameter, index: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The entries that CVXPY keeps of a parameter, which it has lowered to that shape."""
    if shape == parameter.shape:
        return index.ravel("F")
    if parameter.attributes["diag"]:
        return index.diagonal()
    if parameter.attributes["sparsity"]:
        return index[parameter.sparse_idx]
    return index[..., *np.triu_indices(index.shape[-1])].ravel("F")
