"""Programs and pickles from earlier releases keep working. Those releases wrote the files here."""

import inspect
import itertools
import operator
import pickle
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

import jaxsplit as js
import jaxsplit.plot
import jaxsplit.sklearn

HERE = Path(__file__).parent


def described(parameter):
    star = "*" if parameter.kind == parameter.KEYWORD_ONLY else ""
    default = "" if parameter.default is parameter.empty else f"={parameter.default!r}"
    return star + parameter.name + default


def test_every_name_keeps_its_arguments():
    for line in (HERE / "signatures_0.1.0.txt").read_text().splitlines():
        name, _, arguments = line.partition(":")
        then = [argument.strip() for argument in arguments.split("|") if argument.strip()]
        parameters = inspect.signature(operator.attrgetter(name)(js)).parameters.values()
        now = [described(parameter) for parameter in parameters]
        positional = list(itertools.takewhile(lambda argument: argument[0] != "*", then))
        assert now[: len(positional)] == positional, name
        assert set(then) <= set(now), name
        assert all("=" in argument for argument in set(now) - set(then)), name


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_pickled_estimators_load_print_predict_and_fit_again():
    stored = pickle.loads((HERE / "estimators_0.1.0.pickle").read_bytes())
    assert len(stored) == 6
    for case in stored:
        model, X, y = case["model"], case["X"], case["y"]
        assert repr(model).startswith("Sparse")
        assert_allclose(model.predict(X), case["predictions"], rtol=1e-12)
        assert_allclose(clone(model).fit(X, y).predict(X), case["predictions"], atol=1e-6)
        assert_allclose(model.fit(X, y).predict(X), case["predictions"], atol=1e-6)


def test_traits_may_be_overridden_and_called_as_methods():
    class Shifted(js.Function):
        def __call__(self, x):
            return jnp.sum((x - 1) ** 2)

        def strong_convexity(self, x):
            return 0.0

    assert_allclose(Shifted().hessian(jnp.zeros(2), jnp.ones(2)), 2)
    with pytest.raises(ValueError, match="strongly convex"):
        js.solve(js.EqualityConstrained(Shifted(), np.ones((1, 2)), [1.0]), js.InexactALM())
