"""The residuals ρ(θ) and their derivatives."""
