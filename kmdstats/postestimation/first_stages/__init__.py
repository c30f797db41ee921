"""First stages and reduced forms: their regressions, diagnostics and plots."""
