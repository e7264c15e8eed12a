"""Gives the reference what only the running code knows, since mkdocstrings reads the source without running it."""

import inspect
import re
import textwrap
from pkgutil import resolve_name

import equinox as eqx
import griffe

import epigrad
from epigrad.core.module import Parameterised

#: The headings under which `eg.fit` and its relatives list the keywords that they share.
_KEYWORDS = re.compile(r"^(The statistical model|The sampler):$", flags=re.MULTILINE)
#: A paragraph in which a line is an equation in plain text, such as "S' = −new".
_EQUATION = re.compile(r"^\S+( \S+)? +=  ?\S", flags=re.MULTILINE)


class AsImported(griffe.Extension):
    """Completes the docstrings of functions and classes from the imported objects."""

    def on_package(self, *, pkg: griffe.Module, **_: object) -> None:
        """Where a function has its module's name, as `fit` does, the public name means the function."""
        for name in epigrad.__all__:
            found = pkg.members[name]
            if found.is_module and inspect.isfunction(getattr(epigrad, name)):
                pkg.set_member(name, griffe.Alias(name, f"{found.canonical_path}.{name}"))

    def on_function(self, *, func: griffe.Function, **_: object) -> None:
        """The decorators `verb` and `reader` append shared text to a docstring."""
        if func.docstring and any(each.callable_path.endswith((".verb", ".reader")) for each in func.decorators):
            func.docstring.value = _KEYWORDS.sub(r"Keyword Args: \1", inspect.getdoc(resolve_name(func.path)) or "")

    def on_class(self, *, cls: griffe.Class, **_: object) -> None:
        """Equinox makes a class's signature from its fields. A model or a problem also declares what each one means."""
        in_catalogue = cls.path.startswith(("epigrad.models.", "epigrad.problems."))
        if not cls.docstring or not (in_catalogue or "Args:" in cls.docstring.value):
            return
        kind = resolve_name(cls.path)
        if issubclass(kind, eqx.Module) and "__init__" not in cls.members:
            cls.set_member("__init__", griffe.Function("__init__", parameters=_signature(kind, cls)))
        if in_catalogue and issubclass(kind, Parameterised):
            paragraphs = cls.docstring.value.split("\n\n")
            kept = [f"```text\n{textwrap.dedent(each)}\n```" if _EQUATION.match(each) else each for each in paragraphs]
            cls.docstring.value = "\n\n".join([*kept, _table(kind)])


def _signature(kind: type[eqx.Module], cls: griffe.Class) -> griffe.Parameters:
    return griffe.Parameters(
        *(
            griffe.Parameter(
                name,
                annotation=getattr(cls.all_members.get(name), "annotation", None),
                kind=griffe.ParameterKind[each.kind.name.lower()],
                default=None if each.default is each.empty else _shown(each.default),
            )
            for name, each in inspect.signature(kind).parameters.items()
        )
    )


def _shown(default: object) -> str:
    if isinstance(default, float):
        return f"{default:g}"
    return repr(default) if isinstance(default, int | str | tuple | None) else "..."


def _table(kind: type[Parameterised]) -> str:
    rows = ["| parameter | meaning | unit | range |", "|---|---|---|---|"]
    declared = [(name, each) for name, each in kind.declarations().items() if each.doc]
    rows += [f"| `{name}` | {each.doc} | {each.unit} | {each.range} |" for name, each in declared]
    return "\n".join(rows) if declared else ""
