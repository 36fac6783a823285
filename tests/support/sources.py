"""Reading the source without running it."""

import ast
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]


def imports(path):
    """Yield the full name of all that a file imports, wherever in the file it does so."""
    for node in ast.walk(ast.parse(path.read_bytes())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
