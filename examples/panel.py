"""A simulated firm panel with fixed effects, clusters and a U-shaped first stage (true slope 1)."""

import numpy as np
import pandas as pd

from kmdstats import kmd

rng = np.random.default_rng(0)
firm, year = np.divmod(np.arange(200 * 8), 8)
z, size, shock, noise = rng.standard_normal((4, len(firm)))
ability, cycle = rng.standard_normal(200)[firm], rng.standard_normal(8)[year]
shock += 0.3 * rng.standard_normal(200)[firm] * (year - 3.5)
x = 0.6 * z**2 + ability + shock
y = x + 0.5 * size + ability + cycle + 0.8 * shock + noise
panel = pd.DataFrame({"y": y, "x": x, "z": z, "size": size, "firm": firm, "year": year})

model = kmd("y ~ x | z", panel, controls="size", absorb="firm + year")
print(model.fit(cov_type="cluster", cov_kwds={"groups": "firm"}).summary())
