"""A compiler pass that undoes YNNPACK's faulty fusions, for a process in which XLA never saw the flag against them.

XLA reads its flags once, so it misses ours if JAX computed before epigrad was imported, or if `XLA_FLAGS` was then
overwritten. A compiler option would not do: it cannot reach our functions inside a user's own `jax.jit`.
"""

import re

from epigrad._xla.config import miscompiles

_KIND = "__ynn_fusion"
_FUSION = re.compile(rf" fusion(\(.*\)), kind=kCustom, calls=([^\s,]+).*{_KIND}.*")


def undo_faulty_fusions() -> None:
    """Add the pass to all that this process compiles for the CPU from now on, if its jaxlib needs that."""
    if miscompiles():
        from jax.extend.xla import register_hlo_module_transformation

        register_hlo_module_transformation(_unfused, name="epigrad-unfuse", platforms="cpu")


def _unfused(serialised: bytes) -> bytes | None:
    """Turn each such fusion into a plain call of the same operations, which XLA then compiles itself."""
    if _KIND.encode() not in serialised:
        return None
    from jaxlib import _hlo  # type: ignore[attr-defined]

    options = _hlo.HloPrintOptions()
    options.print_large_constants = True
    text = _FUSION.sub(
        r" call\1, to_apply=\2", _hlo.HloModule.from_serialized_hlo_module_proto(serialised).to_string(options)
    )
    if f'"{_KIND}"' in text:
        raise RuntimeError("This jaxlib could compile a wrong sum here. Import epigrad before JAX's first computation.")
    return _hlo.hlo_module_from_text(text).as_serialized_hlo_module_proto()
