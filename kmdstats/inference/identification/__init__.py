"""The strength of instruments, and tests that hold whatever it is."""
