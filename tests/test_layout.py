"""The rule between packages that import-linter does not hold: each uses only what another's `__init__` exports."""

import ast
from pathlib import Path

SOURCE = Path(__file__).parents[1] / "xvajax"
PACKAGES = {path.parent.name for path in SOURCE.glob("*/__init__.py")}


def imports():
    """Yield each name that is imported from another package, with the importing file and the module."""
    for path in SOURCE.rglob("*.py"):
        others = PACKAGES - {path.relative_to(SOURCE).parts[0]}
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            parts = node.module.split(".") if isinstance(node, ast.ImportFrom) else []
            if parts[:1] == ["xvajax"] and others & set(parts[1:2]) and path.name != "__main__.py":
                yield from ((path.name, node.module, alias.name) for alias in node.names)


def test_no_package_reaches_into_anothers_modules():
    assert [(file, module) for file, module, name in imports() if module.count(".") > 1 or name[0] == "_"] == []


def test_a_package_exports_only_what_is_public_or_used():
    used = {(module, name) for _, module, name in imports()}
    for package in PACKAGES:
        body = ast.parse((SOURCE / package / "__init__.py").read_text("utf-8")).body
        names = {alias.name for node in body if isinstance(node, ast.ImportFrom) for alias in node.names}
        public = {name for node in body if isinstance(node, ast.Assign) for name in ast.literal_eval(node.value)}
        assert [name for name in names - public if (f"xvajax.{package}", name) not in used] == [], package
