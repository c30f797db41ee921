"""From a source of rows and the options of a fit to one finished record."""
