"""Average slopes, elasticities and differences of the structural function."""

from kmdstats.postestimation.margins.effects import marginal_effects

__all__ = ["marginal_effects"]
