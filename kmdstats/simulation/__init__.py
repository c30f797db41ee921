"""The paper's simulation study, and a runner for designs of your own.

``python -m kmdstats.simulation --help`` lists the options of the command.
"""

from kmdstats.simulation.designs import DESIGNS, Cell, Design, Draw
from kmdstats.simulation.methods import METHODS
from kmdstats.simulation.runner import run
from kmdstats.simulation.tables import compare, paper_cells, summarise

__all__ = [
    "DESIGNS",
    "METHODS",
    "Cell",
    "Design",
    "Draw",
    "compare",
    "paper_cells",
    "run",
    "summarise",
]
