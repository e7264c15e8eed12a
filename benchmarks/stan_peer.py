"""One Stan fit in a process of its own, since PyStan forks and JAX cannot: `stan_peer.py DATA.json SEED`."""

import contextlib
import json
import sys
import time
from pathlib import Path

import numpy as np
import stan

CHAINS = 4

if __name__ == "__main__":
    data, seed = json.loads(Path(sys.argv[1]).read_text()), int(sys.argv[2])
    starts = [{"whitened": start} for start in np.random.default_rng(seed).normal(size=(CHAINS, len(data["centre"])))]
    with contextlib.redirect_stdout(sys.stderr):
        began = time.perf_counter()
        model = stan.build(Path(__file__).with_name("network.stan").read_text(), data=data, random_seed=seed + 1)
        built = time.perf_counter()
        fit = model.sample(num_chains=CHAINS, num_warmup=300, num_samples=1000, init=starts)
        seconds = {"compile": built - began, "sampling": time.perf_counter() - built}
    draws = {name: fit[name].reshape(-1, CHAINS).T.tolist() for name in ("r0", "cv2", "reporting", "dispersion")}
    print(json.dumps({"seconds": seconds, "draws": draws}))
