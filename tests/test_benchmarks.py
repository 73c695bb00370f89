"""The quick benchmark says what it should. Nothing is timed here."""

import numpy as np
import pytest

import jaxsplit as js
from benchmarks import quick, quick_cases, timing


def test_every_row_is_published():
    assert [row["task"] for row in timing.published("quick")] == list(quick_cases.CASES)


def test_it_marks_a_halving_and_skips_a_missing_peer(monkeypatch, capsys):
    def with_ratio(ratio):
        model = js.LeastSquares(np.eye(2, dtype="f4"), np.float32([1, 2])) + js.L1(1.0)
        return lambda: quick_cases.Case(model, ratio, "a peer", [], None), False

    def without_peer():
        raise ImportError(name="skglm")

    cases = {"kept": with_ratio(3.1), "lost": with_ratio(2.9), "absent": (without_peer, False)}
    monkeypatch.setattr(quick, "measured", lambda case: (1.0, case.ours, 2.0))
    rows = [{"task": name, "speed-up": "6.00×"} for name in cases]
    monkeypatch.setattr(quick, "published", lambda _: rows)
    assert quick.main(cases)[1] == ["lost"]
    _, kept, lost, absent = capsys.readouterr().out.splitlines()
    assert "3.10×" in kept and "6.00×" in kept and "WorkingSet" in kept and "HALVED" not in kept
    assert "HALVED" in lost and "skglm is not installed" in absent


def test_an_inaccurate_solver_gets_no_ratio():
    case = quick_cases.Case(None, lambda tol: 1.0, "a peer", [lambda tol: 0.0], lambda x: x == 0)
    with pytest.raises(ArithmeticError, match="jaxsplit misses the accuracy"):
        quick.measured(case)
