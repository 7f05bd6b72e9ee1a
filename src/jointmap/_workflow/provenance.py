"""A hash of the library code that a stage runs, so that editing it reruns that stage alone."""

import ast
import hashlib
import inspect
from collections.abc import Callable
from functools import cache
from pathlib import Path


@cache
def _imports(path: Path) -> list[Path]:
    """The package's own files that a module imports, and the templates of pages, if it renders them."""
    found = list(path.parent.glob("templates/*.j2")) if path.name == "page.py" else []
    for node in ast.walk(ast.parse(path.read_bytes())) if path.suffix == ".py" else ():
        if isinstance(node, ast.ImportFrom) and node.level:
            base = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
            found += [
                base.with_suffix(".py"),
                base / "__init__.py",
                *(base / f"{alias.name}.py" for alias in node.names),
            ]
    return [path for path in found if path.is_file()]


def source_hash(*functions: Callable[..., object]) -> str:
    """Of the modules that hold these functions, and of all that they import from this package."""
    pending, seen = [Path(inspect.getfile(inspect.unwrap(function))) for function in functions], set()
    while pending:
        if (path := pending.pop()) not in seen:
            seen.add(path)
            pending += _imports(path)
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(seen))).hexdigest()[:16]
