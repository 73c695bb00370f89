"""A round under vmap: lane after lane on columns of its own, or all at once on all of A."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxsplit.core import backend
from jaxsplit.core.control import in_any_lane, run_if, traced_once
from jaxsplit.core.lanes import Lanes, with_lanes
from jaxsplit.methods.working_set import rounds, tuning
from jaxsplit.methods.working_set.rounds import Result, Round
from jaxsplit.methods.working_set.widths import always_pivots
from jaxsplit.operators.dense import Dense, DenseByColumns


def solve(round_: Round) -> Result:
    """`rounds.solve` with a rule for vmap."""
    needs, on_all_columns = traced_once(_needs), traced_once(_on_all_columns)

    def under_vmap(lanes: Lanes) -> Result:
        A, is_own = lanes.args[0].model.A, any(jax.tree.leaves(lanes.mapped[0].model.A))
        if is_own or jax.device_count() > 1 or A.in_shape[0] <= backend.FEWEST_GATHERED:
            return _together(lanes)
        return lanes.by_device(on_one_cpu, _together)

    def on_one_cpu(lanes: Lanes) -> Result:
        A = lanes.args[0].model.A
        # In lanes' worth of products with all of A. Sparse products gain nothing from sharing.
        lockstep_cost = max(lanes.size // tuning.GAIN_FROM_SHARING, tuning.LEAST_SHARED_COST)
        if not isinstance(A, Dense) or always_pivots(A) or lockstep_cost >= lanes.size:
            return _in_turn(alone, lanes)

        needs_all, has_stalled = lanes.in_lockstep(needs)
        shares = (jnp.sum(needs_all) > lockstep_cost) & ~jnp.any(has_stalled)
        result = run_if(~shares, lambda: _in_turn(alone, lanes), lanes.in_lockstep(Round.unmoved))
        return run_if(shares, lambda: lanes.in_lockstep(on_all_columns), result)

    alone = with_lanes(traced_once(rounds.solve), under_vmap)
    return alone(round_)


def _together(lanes: Lanes) -> Result:
    return lanes.in_lockstep(_by_any_engine)


def _in_turn(alone: Callable[[Round], Result], lanes: Lanes) -> Result:
    A = lanes.args[0].model.A
    # A column's entries lie in cache lines of their own, so a lane reads this share of A.
    read = min(2 * A.rank_bound / A.in_shape[0], 1)
    if type(A) is Dense and lanes.size * read > tuning.PASSES_TO_TRANSPOSE:
        A = DenseByColumns.of(A)

    def lane(round_: Round) -> Result:
        on_shared = round_._replace(model=round_.model._replace(A=A))
        return run_if(round_.is_wanted, lambda: alone(on_shared), round_.unmoved())

    return lanes.in_turn(lane)


def _needs(round_: Round) -> tuple[Array, Array]:
    """Whether a lane alone would take all columns, and whether it has stalled on fewer."""
    choices = rounds.engines(round_, lockstep=False)
    needs_all = round_.is_wanted & (rounds.first_that_suits(choices) == len(choices) - 1)
    return needs_all, round_.is_wanted & round_.stalled & ~needs_all


def _in_lockstep(round_: Round) -> list[rounds.Candidate]:
    # A round lasts as long as its slowest lane, so none aims for tol while others are cooling.
    is_rough = in_any_lane(round_.is_wanted & (round_.tol == jnp.inf)) | ~round_.is_wanted
    return rounds.engines(round_._replace(tol=jnp.where(is_rough, jnp.inf, round_.tol)), True)


def _on_all_columns(round_: Round) -> Result:
    return _in_lockstep(round_)[-1].run()


def _by_any_engine(round_: Round) -> Result:
    result, undecided = round_.unmoved(), round_.is_wanted
    for _, suits, run in _in_lockstep(round_):
        result = run_if(undecided & suits, run, result)
        undecided &= ~suits
    return result
