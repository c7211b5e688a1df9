"""The package keeps the shape that CONTRIBUTING.md describes."""

import ast
import collections
import graphlib
from pathlib import Path

import grimp
import pytest
from gpytorch.kernels import Kernel

NAME = "gpytorch_sparsegrid"
PACKAGE = Path(__file__).parents[1] / NAME
PLUGIN = ["designs", "linalg", "covariances", "solvers", "operators", "kernels"]
LAYERS = [*PLUGIN, "emulator", "plots", "cli"]


@pytest.fixture(scope="module")
def graph():
    """Of every import that runs, those inside functions included."""
    return grimp.build_graph(NAME, exclude_type_checking_imports=True, cache_dir=None)


def test_the_layers_are_all_the_packages():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(LAYERS) - {"plots"}


def test_imports_point_down_the_layers(graph):
    assert graph.find_illegal_dependencies_for_layers(LAYERS[::-1], {NAME}) == set()


@pytest.mark.parametrize("layer", PLUGIN)
def test_the_plugin_does_not_reach_botorch(graph, layer):
    assert not graph.chain_exists(f"{NAME}.{layer}", f"{NAME}.botorch", as_packages=True)


def test_no_modules_import_each_other(graph):
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) == len(graph.modules)


def test_only_the_chooser_knows_the_solvers_of_composed_kernels(graph):
    for solver in ["dense", "kept_rows", "low_rank", "multitask", "nested_tasks", "sums"]:
        assert graph.find_modules_that_directly_import(f"{NAME}.solvers.{solver}") == {f"{NAME}.solvers.choice"}


def test_only_the_solvers_know_the_kinds_of_backend(graph):
    for backend in ["choice", "dense", "exact", "irregular", "subspace", "triangular"]:
        importers = graph.find_modules_that_directly_import(f"{NAME}.solvers.backends.{backend}")
        assert importers and all(module.startswith(f"{NAME}.solvers.") for module in importers)


def package_trees():
    """Each file's syntax tree, with its sub-package or, at the top, its module."""
    return [
        (path.relative_to(PACKAGE).parts[0], path, ast.parse(path.read_text("utf-8"))) for path in PACKAGE.rglob("*.py")
    ]


def is_private(name):
    return name.startswith("_") and not name.endswith("_")


def defined_names(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            yield node.name
        elif isinstance(node, ast.Attribute | ast.Name) and isinstance(node.ctx, ast.Store):
            yield node.attr if isinstance(node, ast.Attribute) else node.id


def used_attribute(node):
    """The name that a node reads from an object other than ``self``, or nothing."""
    if isinstance(node, ast.Attribute) and ast.unparse(node.value) not in ("self", "cls", "super()"):
        return node.attr
    by_name = (
        isinstance(node, ast.Call) and ast.unparse(node.func) in ("getattr", "hasattr", "setattr") and node.args[1:]
    )
    return getattr(node.args[1], "value", "") if by_name and isinstance(node.args[1], ast.Constant) else ""


@pytest.mark.slow
def test_no_package_uses_the_private_names_of_another():
    trees, owners = package_trees(), collections.defaultdict(set)
    for package, _, tree in trees:
        for name in defined_names(tree):
            owners[name].add(package)
    trespasses, inherited = [], [*dir(Kernel()), "_fields"]  # a named tuple's are public
    for package, path, tree in trees:
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom) and node.level:
                trespasses += [(path.name, alias.name) for alias in node.names if is_private(alias.name)]
            name = used_attribute(node)
            if (
                path.name != "_compat.py"
                and is_private(name)
                and name not in inherited
                and owners[name]
                and package not in owners[name]
            ):
                trespasses.append((path.name, name))
    assert not trespasses, trespasses


@pytest.mark.slow
def test_private_names_of_other_libraries_are_used_in_one_module():
    trees = [(path, tree) for _, path, tree in package_trees() if path.name != "_compat.py"]
    # The last are public in spite of their underscore.
    own = {name for _, tree in trees for name in defined_names(tree)} | {
        "_replace",
        "_make",
        "_fields",
        "_exit",
        "_getframe",
    }
    uses = []
    for path, tree in trees:
        for node in ast.walk(tree):
            names = [used_attribute(node)]
            if isinstance(node, ast.ImportFrom) and not node.level:
                names = [*node.module.split("."), *(alias.name for alias in node.names)]
            uses += [(path.name, name) for name in names if is_private(name) and name not in own]
    assert uses == []


@pytest.mark.slow
def test_no_two_classes_share_a_name():
    names = [node.name for _, _, tree in package_trees() for node in ast.walk(tree) if isinstance(node, ast.ClassDef)]
    assert [name for name, count in collections.Counter(names).items() if count > 1] == []
