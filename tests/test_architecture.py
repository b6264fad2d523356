"""Imports run one way, and only the documented names are public."""

import ast
import inspect
import re
from pathlib import Path

import pytest

import robustperm as rp

PACKAGE = Path(rp.__file__).parent
LAYERS = [
    "design",
    "engine",
    "schemes",
    "parameters",
    "distances",
    "forms",
    "prepivot",
    "diagnostics",
    "inference",
    "results",
    "estimators",
]


def imports_of(layer):
    for path in (PACKAGE / layer).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                yield node.module.split(".")
            elif isinstance(node, ast.Import):
                yield from (alias.name.split(".") for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_earlier_ones(layer):
    imports = list(imports_of(layer))
    used = {parts[1] for parts in imports if parts[0] == "robustperm" and parts[1:]}
    assert not used & {*LAYERS[LAYERS.index(layer) + 1 :], "simulation", "feature_selection"}
    if layer not in ("design", "results"):
        assert not {"pandas", "formulaic", "patsy"} & {parts[0] for parts in imports}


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
