"""Only `_xla/` may depend on another library's private names, or set a flag. Nothing may patch a library."""

import ast
import re
import sys
from importlib.util import find_spec
from pathlib import Path

ROOT = Path(find_spec("epigrad").origin).parent
TREES = {path.relative_to(ROOT).as_posix(): ast.parse(path.read_bytes()) for path in ROOT.rglob("*.py")}
OUTSIDE = {name: tree for name, tree in TREES.items() if not name.startswith("_xla/")}
# Python documents these, in spite of the underscore.
DOCUMENTED = {"_asdict", "_fields", "_make", "_replace", "_thread", "_exit"}


def nodes(trees, *kinds):
    return [(name, node) for name, tree in trees.items() for node in ast.walk(tree) if isinstance(node, kinds)]


def is_private(name):
    return name.startswith("_") and not name.endswith("__") and name not in DOCUMENTED


def imported(node):
    """The dotted names that a statement imports from other packages, by the names that it binds."""
    prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
    found = {each.asname or each.name.partition(".")[0]: prefix + each.name for each in node.names}
    return {bound: path for bound, path in found.items() if not path.startswith("epigrad")}


def test_no_private_name_is_imported():
    paths = [
        (name, path) for name, node in nodes(OUTSIDE, ast.Import, ast.ImportFrom) for path in imported(node).values()
    ]
    assert [(name, path) for name, path in paths if any(map(is_private, path.split(".")))] == []


def test_every_private_attribute_is_our_own():
    own = {node.name for _, node in nodes(TREES, ast.FunctionDef, ast.ClassDef)}
    for _, node in nodes(TREES, ast.Name, ast.Attribute):
        if isinstance(node.ctx, ast.Store):
            own.add(node.id if isinstance(node, ast.Name) else node.attr)
    own |= {key.value for _, node in nodes(TREES, ast.Dict) for key in node.keys if isinstance(key, ast.Constant)}
    used = {(name, node.attr) for name, node in nodes(OUTSIDE, ast.Attribute)}
    assert {(name, attribute) for name, attribute in used if is_private(attribute) and attribute not in own} == set()


def test_no_flag_is_set_elsewhere():
    texts = [(name, str(node.value)) for name, node in nodes(OUTSIDE, ast.Constant)]
    assert [(name, text) for name, text in texts if re.fullmatch(r"(--)?(xla|jax|eqx)_\S+", text, re.IGNORECASE)] == []


def test_no_library_is_patched():
    libraries = {(name, bound) for name, node in nodes(TREES, ast.Import) for bound in imported(node)}
    libraries = {(name, bound) for name, bound in libraries if bound not in sys.stdlib_module_names}
    stores = [(name, node.value) for name, node in nodes(TREES, ast.Attribute) if isinstance(node.ctx, ast.Store)]
    calls = [(name, node) for name, node in nodes(TREES, ast.Call) if ast.unparse(node.func) == "setattr"]
    changed = stores + [(name, call.args[0]) for name, call in calls]
    assert {(name, ast.unparse(owner).partition(".")[0]) for name, owner in changed} & libraries == set()


def test_the_accessor_that_jax_will_delete_is_not_used():
    assert [name for name, node in nodes(TREES, ast.Attribute) if node.attr == "jaxpr"] == []
