"""The verifier as the one file that `qrgap verify --save-verifier` writes.

The file is the other files of this folder, one after another, without their imports of each other.
So no two of them may give one name two meanings.
"""

from __future__ import annotations

import ast
from importlib import resources

PACKAGE = "qrgap.validation.verifier"
# Each part comes after those that it imports.
PARTS = (
    "core",
    "reading",
    "tables",
    "model_keys",
    "paper_model",
    "hospital",
    "backorders",
    "network",
    "rule_cover",
    "certificate_file",
    "__main__",
)
RULER = "# " + "=" * 98


def single_file_source() -> str:
    """Return the text of a Python file that verifies any certificate by itself."""
    pieces = [_source("__init__") + "\nfrom __future__ import annotations\n"]
    for part in PARTS:
        pieces.append(f"{RULER}\n# {part}\n{RULER}\n{_without_own_imports(_source(part))}")
    return "\n\n".join(pieces)


def _source(part: str) -> str:
    return (resources.files(PACKAGE) / f"{part}.py").read_text(encoding="utf-8")


def _without_own_imports(source: str) -> str:
    """Return a part's text without its imports from this folder and from `__future__`."""
    lines = source.splitlines(keepends=True)
    for node in reversed(ast.parse(source).body):
        if isinstance(node, ast.ImportFrom) and str(node.module).startswith((PACKAGE, "__future")):
            first = node.lineno - 1
            if not lines[first - 1].strip():  # The blank line above a group of imports goes too.
                first -= 1
            del lines[first : node.end_lineno]
    return "".join(lines)
