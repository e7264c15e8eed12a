"""A Diffrax adjoint that keeps a solve free of calls back into Python, so that it can be cached on disk."""

from typing import Any

import diffrax
import equinox as eqx
import jax


class PrecheckedTimes(diffrax.AbstractAdjoint):
    """Differentiate as `inner` does, but save at `times`, which must rise and lie within the solve's span.

    Diffrax checks `SaveAt.ts` by a call back, and has no option not to. Here the checked copy goes unused, so JAX
    removes the check as dead code.
    """

    inner: diffrax.AbstractAdjoint
    times: jax.Array

    def loop(self, *, saveat: diffrax.SaveAt, **rest: Any) -> Any:
        return self.inner.loop(saveat=eqx.tree_at(lambda each: each.subs.ts, saveat, self.times), **rest)
