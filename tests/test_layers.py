import ast
from pathlib import Path

import torch_mbpp

ROOT = Path(torch_mbpp.__file__).parent
# A package may import only from those before it.
ORDER = [
    *("__version__", "__init__", "errors", "_core", "parameters", "data", "kernels", "exogenous", "compensators"),
    *("observations", "processes", "losses", "simulation"),
    *("forecasting", "networks", "fitting", "inference"),
    *("config", "io", "training", "reporting", "workflows", "cli", "_public", "__main__"),
]
ALIASES = ("torch_mbpp.data.tables", "torch_mbpp.data.synthetic", "torch_mbpp.data.download")


def imports(path):
    """Those inside functions and for type checking too."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def own_imports():
    for path in ROOT.rglob("*.py"):
        if path != ROOT / "__init__.py":
            package = path.relative_to(ROOT).parts[0].removesuffix(".py")
            yield from ((path, package, name) for name in imports(path) if name.startswith("torch_mbpp."))


def test_imports_run_one_way():
    upward = [
        f"{path.relative_to(ROOT)} imports {name}"
        for path, package, name in own_imports()
        if ORDER.index(name.split(".")[1]) > ORDER.index(package) or name.startswith(ALIASES)
    ]
    assert upward == []


def test_no_package_imports_anothers_private_module_or_name():
    private = [
        f"{path.relative_to(ROOT)} imports {name}"
        for path, package, name in own_imports()
        if name.split(".")[1] != package and any(part.startswith("_") for part in name.split(".")[2:])
    ]
    assert private == []
