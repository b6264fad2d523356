"""Imports run one way, and only the documented names are public."""

import ast
import graphlib
import importlib
import inspect
import re
from pathlib import Path

import pytest

import robustperm as rp
from robustperm.resampling.scheme import Scheme
from robustperm.statistics.base import Parameter

PACKAGE = Path(rp.__file__).parent
LAYERS = [
    "inputs",
    "resampling",
    "statistics",
    "designs",
    "regression",
    "distances",
    "forms",
    "prepivots",
    "plan",
    "scaled_plan",
    "safeguards",
    "inference",
    "multitest",
    "reporting",
    "results",
    "estimators",
]


def imports_of(layer):
    for path in [*PACKAGE.glob(f"{layer}/*.py"), *PACKAGE.glob(f"{layer}.py")]:
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                yield node.module.split(".")
            elif isinstance(node, ast.Import):
                yield from (alias.name.split(".") for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_earlier_ones(layer):
    imports = list(imports_of(layer))
    assert imports
    used = {parts[1] for parts in imports if parts[0] == "robustperm" and parts[1:]}
    assert not used & set(LAYERS[LAYERS.index(layer) + 1 :])
    if layer not in ("inputs", "reporting", "results"):
        assert not {"pandas", "formulaic", "patsy"} & {parts[0] for parts in imports}


MODULES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): (
        ast.parse(path.read_text(encoding="utf-8"))
    )
    for path in PACKAGE.rglob("*.py")
}


def modules_imported_by(tree):
    """Also inside functions, and under TYPE_CHECKING."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "Imports are absolute."
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in MODULES else node.module for name in names)


def test_no_imports_run_in_a_circle():
    graph = {name: set(modules_imported_by(x)) & set(MODULES) for name, x in MODULES.items()}
    assert "robustperm.plan" in graph["robustperm.safeguards.rule"]
    graphlib.TopologicalSorter(graph).prepare()


def classes_asked_for(tree, namespace):
    """In isinstance, issubclass, a comparison or a match."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Call) and ast.unparse(node.func) in ("isinstance", "issubclass"):
            asked = list(ast.walk(node.args[1]))
        elif isinstance(node, ast.Compare):
            sides = [node.left, *node.comparators]
            asked = [x for side in sides for x in getattr(side, "elts", [side])]
        else:
            asked = [node.cls] if isinstance(node, ast.MatchClass) else []
        for name in (x for x in asked if isinstance(x, ast.Name | ast.Attribute)):
            first, *rest = ast.unparse(name).split(".")
            found = namespace.get(first)
            for part in rest:
                found = getattr(found, part, None)
            if inspect.isclass(found):
                yield found


@pytest.mark.parametrize(
    ("base", "folders"),
    [(Parameter, ("statistics", "designs", "regression")), (Scheme, ("resampling",))],
)
def test_only_its_own_folder_asks_for_a_class(base, folders):
    example = ast.parse("isinstance(x, int | Base), type(x) is Base")
    assert list(classes_asked_for(example, {"Base": base})) == [base, base]
    assert not [
        (name, kind.__name__)
        for name, tree in MODULES.items()
        if not name.startswith(tuple(f"robustperm.{x}" for x in folders))
        for kind in classes_asked_for(tree, vars(importlib.import_module(name)))
        if issubclass(kind, base)
    ]


def test_every_public_name_is_in_the_reference():
    reference = (Path(__file__).parents[1] / "docs" / "api.md").read_text(encoding="utf-8")
    assert [name for name in rp.__all__ if f"{name}" not in reference] == []
    assert all(getattr(rp, name).__doc__ for name in rp.__all__)


@pytest.mark.parametrize("name", [x for x in rp.__all__ if hasattr(getattr(rp, x), "fit")])
def test_every_test_documents_its_arguments_and_sources(name):
    kind = getattr(rp, name)
    assert all(
        f"{part}\n    ---" in kind.__doc__ for part in ("Parameters", "See Also", "References")
    )
    for function, text in [(kind, kind.__doc__), (kind.fit, kind.fit.__doc__)]:
        arguments = set(inspect.signature(function).parameters) - {"self"}
        assert arguments <= set(re.findall(r"\w+", text.partition("Parameters")[2]))
