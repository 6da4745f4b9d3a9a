"""The three beta-binomial models in JAGS, with the latent counts summed out."""

import re
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd

HIERARCHY = """
  NAME.mean ~ dunif(0, 1)
  NAME.log.size ~ dlogis(0, 1)
  NAME.a <- NAME.mean * exp(NAME.log.size)
  NAME.b <- (1 - NAME.mean) * exp(NAME.log.size)
  for (i in 1:areas) { NAME[i] ~ dbeta(NAME.a, NAME.b) }
"""
TRINOMIAL = """
  for (i in 1:areas) {
    rate[i] <- p[i] * pi1[i] + (1 - p[i]) * pi0[i]
    r[i] ~ dbin(min(rate[i], 1), n[i])
    x[i] ~ dbin(p[i] * pi1[i] / rate[i], r[i])
  }
"""
IGNORABLE = """
  for (i in 1:areas) {
    r[i] ~ dbin(pi0[i], n[i])
    x[i] ~ dbin(p[i], r[i])
  }
"""
# The normaliser is a midpoint sum over pi0's quantiles, entered as a Poisson count of zero.
EXPANSION = """
  log.nu ~ dlogis(0, 1)
  nu <- exp(log.nu)
  for (i in 1:areas) {
    gamma[i] ~ dgamma(nu, nu)
    pi1[i] <- gamma[i] * pi0[i]
    one[i] ~ dbern(step(1 - pi1[i]))
  }
  for (k in 1:20) { kept[k] <- pgamma(1 / qbeta((k - 0.5) / 20, pi0.a, pi0.b), nu, nu) }
  zero ~ dpois(areas * (1 + log(mean(kept))))
"""
MODELS = {
    "ignorable": (["p", "pi0"], IGNORABLE),
    "stasny": (["p", "pi0", "pi1"], TRINOMIAL),
    "expansion": (["p", "pi0"], TRINOMIAL + EXPANSION),
}


def dump(values: dict) -> str:
    return "".join(f'"{k}" <- c({",".join(map(str, np.ravel(v)))})\n' for k, v in values.items())


def chain(table: pd.DataFrame, name: str, seed: int, iterations: int) -> np.ndarray:
    """1,000 draws of p, thinned from `iterations` that follow a tenth as many of warm-up."""
    hierarchies, likelihood = MODELS[name]
    rng, areas = np.random.default_rng(seed), len(table)
    data = {"areas": areas, "n": table["sampled"], "r": table["responded"], "x": table["positive"]}
    start = {".RNG.seed": seed}
    for variable in hierarchies:
        start[variable] = rng.uniform(*((0.2, 0.6) if variable == "p" else (0.6, 0.9)), areas)
    if name == "expansion":
        data |= {"one": [1] * areas, "zero": 0}
        start["gamma"] = rng.uniform(0.9, 1.1, areas)
    body = "".join(HIERARCHY.replace("NAME", variable) for variable in hierarchies) + likelihood
    if name == "stasny":  # Otherwise JAGS stops at the infinite end of a U-shaped beta.
        body = re.sub(r"(dbeta\(pi[^)]*\))", r"\1 T(, 0.999999999999)", body)
    files = {
        "model.bug": f"model {{{body}}}",
        "data.R": dump(data),
        "start.R": dump(start) + '".RNG.name" <- "base::Mersenne-Twister"\n',
        "script": (
            'model in "model.bug"\ndata in "data.R"\ncompile, nchains(1)\nparameters in "start.R"\n'
            f"initialize\nupdate {iterations // 10}\nmonitor p, thin({iterations // 1000})\n"
            f"update {iterations}\ncoda *\nexit\n"
        ),
    }
    with tempfile.TemporaryDirectory() as folder:
        for file, text in files.items():
            Path(folder, file).write_text(text)
        done = subprocess.run(["jags", "script"], cwd=folder, capture_output=True, text=True)
        coda = Path(folder, "CODAchain1.txt")
        if not coda.exists():
            raise RuntimeError(f"JAGS stopped: {done.stdout[-300:]}{done.stderr[-300:]}")
        return np.loadtxt(coda)[:, 1].reshape(areas, -1).T


def sample(table: pd.DataFrame, name: str, iterations: int, cores: int) -> np.ndarray:
    """Draws of p by chain, draw and area. JAGS uses one core, so each chain is a process."""
    with ThreadPoolExecutor(cores) as pool:
        return np.array(list(pool.map(lambda s: chain(table, name, s, iterations), range(1, 5))))
