"""The rules of the package's layout, checked on its source."""

import ast
import graphlib
from collections import Counter

from support import ROOT

# A package may import only from itself and from the rows above its own.
LAYERS = [
    {"errors"},
    {"_utils"},
    {"config"},
    {"dynamics", "inference"},
    {"stripping", "survey"},
    {"selection"},
    {"simulation"},
    {"io"},
    {"parallel", "report"},
    {"measurement", "plot"},
    {"prediction"},
    {"stream"},
    {"predict"},
    {"calibration"},
    {"studies"},
    {"cli", "__init__"},
    {"__main__"},
]
# `Stream.load` predicts a named cluster's file, and the public `predict` returns a `Stream`.
OWN_ROWS = {"streamdask.prediction": "predict", "streamdask.prediction.predicted_stream": "predict"}
ARRAY_CODE = {"dynamics", "stripping", "survey", "selection", "simulation", "inference"}
NOT_FOR_ARRAY_CODE = ("dask", "distributed", "xarray", "fsspec", "rich", "streamdask._utils.progress")

FILES = sorted((ROOT / "streamdask").rglob("*.py"))
TREES = {
    ".".join(file.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(file.read_bytes())
    for file in FILES
}


def imports(tree):
    """Every module that a file imports, also within functions and under `if TYPE_CHECKING`."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "Imports are absolute."
            for alias in node.names:
                yield f"{node.module}.{alias.name}" if f"{node.module}.{alias.name}" in TREES else node.module


def package_of(module):
    return OWN_ROWS.get(module) or [*module.split("."), "__init__"][1]


def private_reads(tree):
    """The private names of other modules that a file imports, and private attributes that it does not define itself."""

    def is_private(name):
        return name.startswith("_") and not name.endswith("__") and name != "_replace"  # A named tuple's is public.

    nodes = list(ast.walk(tree))
    own = {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
    own |= {node.attr for node in nodes if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)}
    own |= {ast.unparse(node.target) for node in nodes if isinstance(node, ast.AnnAssign)}
    for node in nodes:
        if isinstance(node, ast.ImportFrom):
            yield from (alias.name for alias in node.names if is_private(alias.name))
        elif isinstance(node, ast.Attribute) and is_private(node.attr) and node.attr not in own:
            yield from [] if ast.unparse(node.value) in ("self", "cls") else [ast.unparse(node)]


def test_the_checks_see_what_they_should():
    tree = ast.parse("if TYPE_CHECKING:\n  from streamdask.report import text, _x\nself._mine = other._theirs")
    assert set(imports(tree)) == {"streamdask.report.text", "streamdask.report"}
    assert set(private_reads(tree)) == {"_x", "other._theirs"}


def test_imports_point_one_way():
    level = {name: row for row, names in enumerate(LAYERS) for name in names}
    for name, tree in TREES.items():
        package = package_of(name)
        for module in imports(tree):
            assert not module.startswith(("astroquery.gaia", "gaiaunlimited", "pickle")), name
            assert package not in ARRAY_CODE or not module.startswith(NOT_FOR_ARRAY_CODE), (name, module)
            if module in TREES and package_of(module) != package:
                assert level[package_of(module)] < level[package], (name, module)


def test_no_files_import_each_other_in_a_cycle():
    graphlib.TopologicalSorter({name: set(imports(tree)) & TREES.keys() for name, tree in TREES.items()}).prepare()


def test_no_module_reads_what_is_private_to_another():
    assert {name: found for name, tree in TREES.items() if (found := list(private_reads(tree)))} == {}


def test_only_the_public_modules_lie_loose():
    loose = {file.stem for file in FILES if file.parent == ROOT / "streamdask"}
    assert loose == {"__init__", "__main__", "errors", "plot", "stream"}


def test_no_two_modules_have_one_name():
    names = Counter(file.stem for file in FILES if file.stem != "__init__")
    assert [name for name, count in names.items() if count > 1] == []
