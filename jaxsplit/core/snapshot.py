"""Pickles of releases up to 0.3.0 hold a denoiser's function in a class of this name."""

from jaxsplit.core.inputs import Input, PyTree


class Snapshot:
    value: Input

    def __call__(self, *args: PyTree, **keywords: PyTree) -> PyTree:
        return self.value(*args, **keywords)
