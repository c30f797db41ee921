"""Add controls to a model that has already been built."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import pandas as pd

from kmdstats.data.sample import Sample
from kmdstats.formula.design import build_design, require_room
from kmdstats.formula.expressions.learning import learn, missing_values
from kmdstats.formula.names import trace
from kmdstats.formula.specification import Specification
from kmdstats.formula.terms import parse_terms


def with_controls(
    specification: Specification, sample: Sample, added: Mapping[str, str]
) -> Specification:
    """The model with the ``added`` controls, which map the text of a term to its description.

    Each is numeric and made of factors that the model has, so it loses no row. Collinear
    controls are back in the result, which must be screened again.
    """
    factors = dict(specification.factors)
    caller = {name: value for factor in factors.values() for name, value in factor.names.items()}
    headings = pd.DataFrame(columns=list(sample.columns.values))
    described = {}
    terms = []
    for text, description in added.items():
        term = parse_terms(text)[-1]  # spaced as if it had been typed
        for code in (code for code in term if code not in factors):
            factor = trace(code, headings, specification.parameters, caller, specification.clock)[0]
            if not factor.is_simple:
                factor = missing_values(factor, sample.columns, sample.used, {})[1]
            factors[code] = learn(factor, sample, {})[0]
        if term not in {block.term for block in specification.controls.blocks}:
            terms.append(term)
            described[term] = description
    require_room([*specification.controls.column_terms, *terms], factors, len(sample))
    return replace(
        specification,
        factors=factors,
        controls=specification.controls.joined(build_design(tuple(terms), factors, {})),
        added_controls=specification.added_controls | described,
    )
