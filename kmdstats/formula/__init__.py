"""From formula text to terms, a residual function and names."""
