"""scikit-learn estimators. They need the `sklearn` extra."""

from jaxsplit.sklearn.estimators import SparseClassifier, SparseRegressor, SparseRegressorCV

__all__ = ["SparseClassifier", "SparseRegressor", "SparseRegressorCV"]
