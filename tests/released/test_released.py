"""Programs and pickles from earlier releases keep working. Those releases wrote the files here."""

import dataclasses
import inspect
import itertools
import operator
import pickle
import re
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone, is_classifier

import jaxsplit as js
import jaxsplit.plot
import jaxsplit.sklearn

HERE = Path(__file__).parent
PICKLED = {"0.1.0": 6, "0.2.0": 8}  # estimators, by release
each_release = pytest.mark.parametrize("release", PICKLED)
pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")


def described(parameter):
    star = "*" if parameter.kind == parameter.KEYWORD_ONLY else ""
    default = "" if parameter.default is parameter.empty else f"={parameter.default!r}"
    if parameter.default is dataclasses.MISSING:  # its repr depends on the version of Python
        default = "=MISSING"
    return star + parameter.name + re.sub(r" at 0x\w+", "", default)


@each_release
def test_every_name_keeps_its_arguments(release):
    for line in (HERE / f"signatures_{release}.txt").read_text().splitlines():
        name, _, arguments = line.partition(":")
        then = [argument.strip() for argument in arguments.split("|") if argument.strip()]
        parameters = inspect.signature(operator.attrgetter(name)(js)).parameters.values()
        now = [described(parameter) for parameter in parameters]
        positional = list(itertools.takewhile(lambda argument: argument[0] != "*", then))
        assert now[: len(positional)] == positional, name
        assert set(then) <= set(now), name
        assert all("=" in argument for argument in set(now) - set(then)), name


def pickled(release):
    stored = pickle.loads((HERE / f"estimators_{release}.pickle").read_bytes())
    assert len(stored) == PICKLED[release]
    return [operator.itemgetter("model", "X", "y", "predictions")(case) for case in stored]


def assert_predicts(model, X, expected, **tolerance):
    if is_classifier(model):
        assert_array_equal(model.predict(X), expected)
    else:
        assert_allclose(model.predict(X), expected, **tolerance)


@each_release
def test_pickled_estimators_load_print_and_predict(release):
    for model, X, _, predictions in pickled(release):
        assert repr(model).startswith("Sparse")
        assert_predicts(model, X, predictions, rtol=1e-12)


@each_release
def test_pickled_estimators_fit_again(release):
    for model, X, y, predictions in pickled(release):
        assert_predicts(clone(model).fit(X, y), X, predictions, atol=1e-6)
        assert_predicts(model.fit(X, y), X, predictions, atol=1e-6)


def test_traits_may_be_overridden_and_called_as_methods():
    class Shifted(js.Function):
        def __call__(self, x):
            return jnp.sum((x - 1) ** 2)

        def strong_convexity(self, x):
            return 0.0

    assert_allclose(Shifted().hessian(jnp.zeros(2), jnp.ones(2)), 2)
    with pytest.raises(ValueError, match="strongly convex"):
        js.solve(js.EqualityConstrained(Shifted(), np.ones((1, 2)), [1.0]), js.InexactALM())
