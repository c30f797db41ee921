"""The Gram matrix K as an operator, whichever way it is stored."""
