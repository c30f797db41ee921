"""How rows depend on each other. One object drives covariances and multipliers alike."""
