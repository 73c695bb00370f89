"""The code in the docs and docstrings runs."""

import doctest
import importlib
import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
from reference import lasso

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


def test_docstring_examples():
    modules = [
        importlib.import_module(m.name) for m in pkgutil.walk_packages(js.__path__, "jaxsplit.")
    ]
    results = [doctest.testmod(module, globs={"js": js, "lasso": lasso()}) for module in modules]
    assert sum(result.attempted for result in results) > 15
    assert not sum(result.failed for result in results)


def test_reference_lists_every_export():
    text = (ROOT / "docs" / "reference.md").read_text()
    assert [name for name in js.__all__ if not re.search(rf"`{name}\b", text)] == []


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
