"""The files beside a user's model or part that it imports, and so depends on."""

import ast
from pathlib import Path


def neighbours(name: str) -> dict[str, bytes]:
    """The text of each module that `path/to/file.py:Name` imports from its own folder, directly or not."""
    file = Path(name.rpartition(":")[0])
    found: dict[str, bytes] = {}
    waiting = [file.read_bytes()] if file.is_file() else []
    while waiting:
        for module in _imported(waiting.pop()):
            package = file.parent / module
            for path in (package.with_suffix(".py"), *package.rglob("*.py")):
                if path.is_file() and (key := path.relative_to(file.parent).as_posix()) not in found:
                    found[key] = path.read_bytes()
                    waiting.append(found[key])
    return found


def _imported(code: bytes) -> set[str]:
    try:
        nodes = list(ast.walk(ast.parse(code)))
    except (SyntaxError, ValueError):
        return set()  # Running the file reports this.
    names = [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
    names += [node.module for node in nodes if isinstance(node, ast.ImportFrom) and node.module and not node.level]
    return {name.partition(".")[0] for name in names} - {"epigrad"}
