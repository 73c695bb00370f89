"""A plan in words."""

from jaxsplit.core.inputs import Input
from jaxsplit.core.pytree import fields
from jaxsplit.drivers.request import checked
from jaxsplit.functions.sums import brief
from jaxsplit.methods.shared.method import Method
from jaxsplit.planning.plan import Plan


def explain(problem: Input, method: Method | None = None, *, start: Input = None) -> str:
    """How `solve` would split a sum, how it would rewrite it, and the method that it would run.

    Args:
        problem: as for `solve`.
        method: by default, the one that `solve` would choose.
        start: as for `solve`, where only that tells the shape of x.

    Returns:
        A few lines of text. Nothing is solved or compiled.

    Examples:
        >>> f = js.LeastSquares([[1, 0, 1], [0, 1, 1]], [3, 1])
        >>> print(js.explain(js.L1(0.5) + f + js.L1(0.25)))
        Composite
          f       LeastSquares([2×3], [2])
          g       L1(0.75)
                  from L1(0.5) + L1(0.25)
          method  WorkingSet
    """
    plan = checked(problem, method, start, None, keeps_sources=True).plan
    rows = []
    for field in fields(type(plan.problem)):
        if field.repr and (part := getattr(plan.problem, field.name)) is not None:
            rows.append((field.name, brief(part)))
            if (terms := _terms_in(plan, field.name)) not in ("", brief(part)):
                rows.append(("", f"from {terms}"))
    if reductions := (*plan.exact_reductions, *plan.reductions):
        rows.append(("with", ", ".join(kind.description for kind in reductions)))
    if plan.widens:
        rows.append(("in", "float64"))
    first, *later = (type(stage.method).__name__ for stage in plan.stages)
    rows.append(("method", first + "".join(f", then {name} if it is slow" for name in later)))
    return "\n".join([type(plan.problem).__name__, *(f"  {name:<8}{text}" for name, text in rows)])


def _terms_in(plan: Plan, name: str) -> str:
    if plan.sources is None or name not in dict(plan.sources.recipes):
        return ""
    positions = dict.fromkeys(plan.sources.positions(name))
    return " + ".join(brief(plan.sources.terms[position]) for position in positions)
