"""Instruments close to Var(ρ | X)⁻¹ E[g | X], learned without each row's own noise."""
