"""Pickles from earlier releases keep working. Those releases wrote the files here."""

import operator
import pickle
from pathlib import Path

import jax.numpy as jnp
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone, is_classifier

from jaxsplit.core.closures import restored

HERE = Path(__file__).parent
PICKLED = {"0.1.0": 6, "0.2.0": 8, "0.3.0": 8}  # estimators, by release
each_release = pytest.mark.parametrize("release", PICKLED)
pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")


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


def test_a_pickled_denoiser_keeps_its_function_and_parameters():
    penalty = pickle.loads((HERE / "denoiser_0.3.0.pickle").read_bytes()).penalty
    assert restored(penalty.params) == {"name": "ball"}
    assert_allclose(penalty.fn(jnp.array([3.0, 4.0]), 2.5), [1.5, 2])
