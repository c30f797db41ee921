"""From what the user passes to clean arrays, a residual function and names."""
