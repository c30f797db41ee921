"""The steps behind the model and its results: options in, computed records out."""
