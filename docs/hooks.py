"""Make a site of pages that are written to be read in the repository."""

import html
import inspect
import pkgutil
import re
from pathlib import Path

import griffe
from latex2mathml.converter import convert
from mkdocs.structure.files import File

ROOT = Path(__file__).parent.parent


def on_files(files, config):
    """The README is the first page, the changelog another, and each example is a page of code."""
    readme = (ROOT / "README.md").read_text().replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=readme))
    files.append(File.generated(config, "CHANGELOG.md", abs_src_path=str(ROOT / "CHANGELOG.md")))
    for script in sorted((ROOT / "examples").rglob("*.py")):
        name = script.relative_to(ROOT).as_posix()
        page = f"# {name}\n\n```python\n{script.read_text()}```\n"
        files.append(File.generated(config, name.removesuffix(".py") + ".md", content=page))
    return files


def on_page_markdown(markdown, **_):
    return re.sub(r"\]\(\.\./((?:\.\./)*examples/[\w/]+)\.py\)", r"](\1.md)", markdown)


def on_page_content(content, **_):
    def as_mathml(formula):
        return convert(html.unescape(formula[1]), display="block")

    return re.sub(r'<div class="arithmatex">\\\[(.*?)\\\]</div>', as_mathml, content, flags=re.S)


class Signatures(griffe.Extension):
    """Classes become dataclasses when they are imported, so the source does not show their
    arguments. Their annotations are left out, for the docstrings say what each argument takes.
    """

    def on_class(self, *, cls, **_):
        described = re.findall(r"^    (\w+): ", cls.docstring.value if cls.docstring else "", re.M)
        if "__init__" in cls.members or not described or "\nArgs:" not in cls.docstring.value:
            return
        found = inspect.signature(pkgutil.resolve_name(cls.path)).parameters.values()
        parameters = [
            griffe.Parameter(
                each.name,
                default=None if each.default is each.empty else repr(each.default),
                kind=griffe.ParameterKind.positional_or_keyword,
            )
            for each in found
            if each.name in described
        ]
        own = griffe.Parameter("self", kind=griffe.ParameterKind.positional_or_keyword)
        init = griffe.Function("__init__", parameters=griffe.Parameters(own, *parameters))
        cls.set_member("__init__", init)

    def on_function(self, *, func, **_):
        for parameter in func.parameters:
            parameter.annotation = None
