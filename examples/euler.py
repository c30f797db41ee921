"""A consumption Euler equation, E[β growth^(−γ) R − 1 | the past] = 0, on US quarterly data.

HC0 errors and independent multipliers assume that the residual is a martingale
difference, as the model implies. Averaging consumption within a quarter would add
first-order serial correlation, so the fit is repeated with HAC.
"""

import pandas as pd
import statsmodels.api as sm

from kmdstats import KMD

macro = sm.datasets.macrodata.load_pandas().data
consumption = macro.realcons / macro["pop"]
growth = consumption / consumption.shift()
gross_return = (1 + macro.tbilrate.shift() / 400) * macro.cpi.shift() / macro.cpi
past = pd.DataFrame({"past_growth": growth.shift(), "past_return": gross_return.shift()})


def euler(params):
    return params["beta"] * growth ** -params["gamma"] * gross_return - 1


model = KMD.from_residuals(
    euler, past, {"beta": 0.99, "gamma": 1.0}, bounds={"gamma": (-10, 30)}, missing="drop"
)
print(model.fit().summary())
print(model.fit(cov_type="HAC", cov_kwds={"maxlags": 4}).summary())
