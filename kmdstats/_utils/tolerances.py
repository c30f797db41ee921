"""Sizes under which a number counts as zero, for the decisions that many modules share.

Double precision has about 16 digits. Each tolerance is relative to the size of what went into the
computation, and leaves room for the digits that it loses. A threshold that belongs to one method
stands at the top of that method's module.
"""

#: A sum of many products keeps about 13 digits, so a smaller share of it is rounding error.
SUM_ROUNDING = 1e-13
#: A well-conditioned solve or decomposition keeps about 11 digits.
SOLVE_ROUNDING = 1e-11
#: An eigenvalue or pivot of a cross-product matrix, over the largest. Forming X′X squares the
#: condition number, so this treats columns as dependent if they agree to five digits.
CROSS_PRODUCT_RANK = 1e-10
#: A row whose leverage is this near to one is fitted exactly, and has no residual to scale up.
FITTED_EXACTLY = 1e-9
#: What partialling leaves of a column that the controls and effects span. Iterative removal of
#: effects is good to about this share of the column's length.
PARTIALLED_OUT = 1e-8
#: The relative error of a central difference with Richardson's correction.
DERIVATIVE_NOISE = 1e-7
#: Keeps a divisor positive without changing any number that matters.
TINY = 1e-300
#: An eigenvalue of a correlation matrix that is this far below zero is no rounding error.
INDEFINITE = 1e-3
