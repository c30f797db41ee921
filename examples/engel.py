"""The paper's Engel curves: the linear form against QUAIDS.

The data are Engel95 in the R package np (Blundell, Chen and Kristensen 2007). In R:
data(Engel95, package = "np"); write.csv(Engel95, "engel95.csv")
"""

import argparse
from pathlib import Path

import pandas as pd

from kmdstats import kmd

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("csv", type=Path, help="the Engel95 data")
engel = pd.read_csv(parser.parse_args().csv)
goods = ["food", "catering", "alcohol", "fuel", "motor", "fares", "leisure"]
shares, given = " + ".join(goods), "logwages + nkids"
level, square = "I(logexp - theta*nkids)", "I((logexp - theta*nkids)**2)"

linear = kmd(f"{shares} ~ logexp + nkids | {given}", engel).fit()
quaids = kmd(f"{shares} ~ {level} + {square} + nkids | {given}", engel, start={"theta": 0}).fit()
for name, res in {"Linear": linear, "QUAIDS": quaids}.items():
    # The paper's test puts the linear form right at 5%; the adaptive one rejects it clearly.
    paper, adaptive = res.spec_test("bootstrap", n_boot=2_999), res.spec_test("adaptive")
    print(f"{name}: the paper's test p = {paper.pvalue:.3f}, adaptive p = {adaptive.pvalue:.3f}")
print(quaids.equation_table(), "\nWald tests that expenditure does not matter:")
for good in goods:
    wald = quaids.wald_test(f"{good}_{level} = 0, {good}_{square} = 0")
    print(f"  {good:10} p = {wald.pvalue:.3f}")
Path("output").mkdir(exist_ok=True)
quaids.plot_fit("logexp").savefig("output/engel.png", dpi=110)
