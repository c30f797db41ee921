"""Files that a release saved open whole, and give what they gave then."""

import json
import pickle
import pickletools
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from storage import released

import kmdstats
from kmdstats import KMDResults

FORMAT_1 = Path(__file__).parent / "format1"
FILES = sorted(FORMAT_1.glob("*.pickle"))
FORMAT_1_TAGS = """array block categorical code dataset date date_index design dict distance
equation factor fit fit_options gaussian index indicator interval kernel_map kernel_record
landmarks laplace matern model_options moments multi_index objects parameters period_index product
range_index record sample sample_record scaling soft_categorical specification test tuple
user_kernel"""


def tags(value):
    if isinstance(value, tuple) and value and isinstance(value[0], str):
        yield value[0]
    if isinstance(value, tuple | list | dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from tags(item)


def test_a_pickled_contrast_finds_its_class():
    found = pickle.loads(b"ckmdstats.workflow.contrasts\nContrast\n.")
    assert found is type(KMDResults.load(FILES[0]).t_test([0, 1]))


def test_the_files_use_every_tag_and_import_only_the_loader(monkeypatch):
    monkeypatch.setattr(kmdstats, "_restore", lambda state: state)
    states = [pickle.loads(path.read_bytes()) for path in FILES]
    assert {state["format"] for state in states} == {1}
    assert set(tags(states)) == set(FORMAT_1_TAGS.split())
    for path in FILES:
        assert sum("GLOBAL" in op.name for op, _, _ in pickletools.genops(path.read_bytes())) == 1


@pytest.mark.parametrize("saved_again", [False, True])
@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_format_1(path, saved_again):
    name, _, bare = path.stem.partition("-")
    if name == "function" and (sys.version_info[:2] != (3, 11) or np.__version__ < "2"):
        pytest.skip("the file holds a function as Python 3.11 bytecode, with NumPy 2 arrays")
    expected = json.loads((FORMAT_1 / "expected.json").read_text())[name]
    res = KMDResults.load(path)
    res = pickle.loads(pickle.dumps(res)) if saved_again else res
    for key, found in released.answers(name, res, released.simulated(), not bare).items():
        assert_allclose(found, expected[key], rtol=1e-6, atol=1e-10, err_msg=key)
    assert f"{expected['params'][1]:.4f}" in str(res.summary())
    if not bare:
        assert [str(label) for label in res.resid.index[:3]] == expected["index"]
