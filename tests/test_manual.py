"""The code in the docs and docstrings runs."""

import dataclasses
import doctest
import enum
import importlib
import inspect
import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import pytest

import jaxsplit as js

ROOT = Path(__file__).parent.parent
BLOCK = re.compile(r"```python\n(.*?)```", re.DOTALL)
PAGES = [
    p
    for p in (ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md")))
    if BLOCK.search(p.read_text())
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_blocks_run(page):
    """Their own assertions are the check, and a solve that does not converge warns, which fails."""
    exec("\n".join(BLOCK.findall(page.read_text())), {"__name__": "manual"})
    plt.close("all")


def public_names():
    for name in js.__all__:
        if not inspect.ismodule(getattr(js, name)):
            yield name, getattr(js, name)
    for module in ("cvxpy", "datasets", "plot", "sklearn", "stopping"):
        for name, item in vars(importlib.import_module(f"jaxsplit.{module}")).items():
            if name[0] != "_" and getattr(item, "__module__", "").startswith(f"jaxsplit.{module}"):
                yield f"{module}.{name}", item


PUBLIC = dict(public_names())


def test_docstring_examples():
    finder, runner = doctest.DocTestFinder(), doctest.DocTestRunner()
    for name, item in PUBLIC.items():
        examples = finder.find(item, name, globs={"jax": jax, "jnp": jnp, "js": js})
        assert sum(runner.run(each).attempted for each in examples), name
    plt.close("all")
    assert not runner.failures


def arguments(item):
    if isinstance(item, enum.EnumType):
        return list(item.__members__)
    if inspect.isclass(item) and issubclass(item, Warning):
        return []
    fields = dataclasses.fields(item) if dataclasses.is_dataclass(item) else ()
    internal = {field.name for field in fields if not field.repr or field.name[0] == "_"}
    return [name for name in inspect.signature(item).parameters if name not in internal]


def test_every_public_name_and_argument_is_described():
    assert len(PUBLIC) > 85
    for name, item in PUBLIC.items():
        described = re.findall(r"^    \**(\w+): \S", inspect.getdoc(item), re.MULTILINE)
        assert [each for each in described if not each.endswith("Error")] == arguments(item), name
        assert inspect.isclass(item) or "\nReturns:\n" in inspect.getdoc(item), name


def test_the_reference_lists_every_public_name():
    text = (ROOT / "docs" / "reference.md").read_text()
    assert sorted(re.findall(r"^::: jaxsplit\.(.*)", text, re.MULTILINE)) == sorted(PUBLIC)


@pytest.mark.parametrize(
    ("script", "expected"),
    [
        ("sparse_recovery.py", r"guarded ADMM +\| \d+ "),
        ("distributed.py", "(?s)Process 0.* 0 all-gathers"),
    ],
)
def test_examples(script, expected, tmp_path):
    command = [sys.executable, ROOT / "examples" / script]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    assert re.search(expected, done.stdout)
