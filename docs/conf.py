"""Sphinx's settings. ``make docs`` builds the README, every page here, and a reference of the public names."""

import importlib
import inspect
import pkgutil
import re
from pathlib import Path

from docutils.nodes import Element
from sphinx.application import Sphinx
from sphinx.environment import BuildEnvironment

import torch_mbpp

project, version = "torch_mbpp", torch_mbpp.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "docs/index"
include_patterns = ["README.md", "docs/*.md", "docs/*.rst"]
exclude_patterns = [".*", "build", "runs"]
html_theme_options = {"page_width": "75em"}
myst_heading_anchors = 4
nitpicky = True
# Annotations that are imported only for type checking, and pieces of those that Sphinx cannot parse.
nitpick_ignore_regex = [("py:.*", r"pd\.\w+|.*\[.*")]
rst_prolog = ".. |colon| unicode:: U+003A\n   :ltrim:"
autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False
napoleon_use_ivar = True


def public_names() -> dict[str, list[str]]:
    """The classes and functions of the top level and of each module that api.md names, each in its first place."""
    named = re.findall(r"`(torch_mbpp\.\w+)`", (Path(__file__).parent / "api.md").read_text("utf-8"))
    seen, names = set(), {}
    for path in ["torch_mbpp", *sorted(set(named))]:
        module = importlib.import_module(path)
        members = {name: getattr(module, name) for name in sorted(module.__all__, key=str.lower)}
        names[path] = [name for name, member in members.items() if callable(member) and member not in seen]
        seen.update(members[name] for name in names[path])
    return names


def write_reference(app: Sphinx, page: str, source: list[str]) -> None:
    if page != "docs/reference":
        return
    for path, names in public_names().items():
        source[0] += f"\n{path}\n{'-' * len(path)}\n\n.. module:: {path}\n"
        for name in names:
            is_class = inspect.isclass(getattr(importlib.import_module(path), name))
            source[0] += f"\n.. auto{'class' if is_class else 'function'}:: {name}\n"
            source[0] += "   :show-inheritance:\n" * is_class
            # Its methods are spread over private bases.
            source[0] += "   :inherited-members:\n" * (name == "FitResult")


def keep_punctuation(app: Sphinx, kind: str, name: str, member: object, options: object, lines: list[str]) -> None:
    """Bars are absolute values, not substitutions, and a colon in a property's summary does not follow a type."""
    for index, line in enumerate(lines):
        if not line.lstrip().startswith((">>>", "...")):
            lines[index] = re.sub(r"(``.*?``)|\|", lambda found: found[1] or r"\|", line)
    if lines and kind in ("property", "attribute"):
        lines[0] = re.sub(r"(``.*?``)|: ", lambda found: found[1] or " |colon| ", lines[0])


def resolve(app: Sphinx, env: BuildEnvironment, node: Element, text: Element) -> Element | None:
    """A name that Python can find is linked if it has an entry, and plain otherwise. Any other is broken."""
    if node.get("refdomain") != "py":
        return None
    module = node.get("py:module")
    # Overloads are read from the source, so their annotations, such as Process, come without a module.
    for scope in ("", f"{module}.{node.get('py:class')}.", f"{module}.", "torch_mbpp.", "torch_mbpp.processes."):
        try:
            found = pkgutil.resolve_name(scope + node["reftarget"])
        except (ImportError, AttributeError, ValueError):
            continue
        entry = f"{getattr(found, '__module__', '')}.{getattr(found, '__qualname__', '')}"
        for target in (scope + node["reftarget"], entry):
            page = node.get("refdoc", "docs/reference")
            if link := env.domains["py"].resolve_xref(env, page, app.builder, "obj", target, node, text):
                return link
        return text
    return None


def setup(app: Sphinx) -> None:
    app.connect("source-read", write_reference)
    app.connect("autodoc-process-docstring", keep_punctuation, priority=100)
    app.connect("missing-reference", resolve)
