import ast
from pathlib import Path

import torch_mbpp

ROOT = Path(torch_mbpp.__file__).parent
# A module may import only from its own layer and earlier ones.
LAYERS = [
    {"__init__", "errors", "_options", "_network_options", "_table_options", "_spreadsheet", "_fused"},
    {"_tensors", "_model_file"},
    {"_numerics", "_grid"},
    {"_sources", "parameters"},
    {"_calls"},
    {"kernels"},
    {"exogenous"},
    {"compensators"},
    {"processes"},
    {"losses"},
    {"data"},
    {"simulation", "forecasting"},
    {"fitting", "networks"},
    {"training", "reporting"},
    {"cli", "_public"},
    {"__main__"},
]


def imported_at_run_time(node):
    if isinstance(node, ast.If) and getattr(node.test, "id", "") == "TYPE_CHECKING":
        return
    if isinstance(node, ast.ImportFrom):
        yield from (f"{node.module}.{alias.name}" for alias in node.names)
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    for child in ast.iter_child_nodes(node):
        yield from imported_at_run_time(child)


def test_imports_run_one_way():
    depth = {name: index for index, layer in enumerate(LAYERS) for name in layer} | {"__version__": -1}
    upward = []
    for path in ROOT.rglob("*.py"):
        own = path.relative_to(ROOT).parts[0].removesuffix(".py")
        for name in imported_at_run_time(ast.parse(path.read_text(encoding="utf-8"))):
            package, *parts = name.split(".")
            if package == "torch_mbpp" and parts and parts[0] != own and depth[parts[0]] >= depth[own]:
                upward.append(f"{path.relative_to(ROOT)} imports {name}")
    assert upward == []
