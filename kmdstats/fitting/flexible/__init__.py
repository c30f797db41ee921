"""Curves and products of the controls, chosen by double selection.

A term that is left out biases an estimate by the product of its effects on the residual and on the
instrument. So a term is added if it predicts the outcome, a regressor or an instrument (Belloni,
Chernozhukov and Hansen 2014). What is added are ordinary controls, written as formula terms.
"""
