"""What import-linter's contracts in pyproject.toml cannot say."""

import ast

from tests.support import ROOT


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def private_imports(source):
    """The private names that a file takes from this project's other files, by import or through a module."""
    tree, modules = ast.parse(source), set()
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and (node.level or node.module.startswith(("reduction", "simulator"))):
            yield from (alias.name for alias in node.names if is_private(alias.name))
            modules |= {alias.asname or alias.name for alias in node.names if alias.name.islower()}
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute) and is_private(node.attr) and getattr(node.value, "id", "") in modules:
            yield node.attr


def test_private_imports_are_found():
    source = "from simulator.a import _b, c\nfrom numpy import _d\nc._e, c.__name__, self._f"
    assert list(private_imports(source)) == ["_b", "_e"]


def test_no_file_imports_anothers_private_name():
    files = [file for folder in ("reduction", "simulator", "benchmarks") for file in (ROOT / folder).rglob("*.py")]
    assert len(files) > 100
    assert [(file.name, name) for file in files for name in private_imports(file.read_text(encoding="utf-8"))] == []
