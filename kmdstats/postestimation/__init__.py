"""One module for each thing that a user asks of a result. Each takes a `Fit`."""
