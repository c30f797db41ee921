"""Files that a release saved open whole, and give what they gave then."""

import json
import pickle
import pickletools
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from comparing import assert_same_fit, clustered
from numpy.testing import assert_allclose
from storage import released

import kmdstats
from kmdstats import KMDResults

FOLDERS = {number: Path(__file__).parent / f"format{number}" for number in (1, 2)}
FILES = [path for folder in FOLDERS.values() for path in sorted(folder.glob("*.pickle"))]
TAGS = {
    1: """array block categorical code dataset date date_index design dict distance equation factor
    fit fit_options gaussian index indicator interval kernel_map kernel_record landmarks laplace
    matern model_options moments multi_index objects parameters period_index product range_index
    record sample sample_record scaling soft_categorical specification test tuple user_kernel""",
    2: """array block categorical clock code column_summary columns convergence dataset date dates
    dense design dict distance durations effect equation factor fit_options frame gaussian
    index_task indicator interval intervals kernel_map kernel_record labels landmarks laplace
    levels link matern model_options nullable objects parameters periods product range_index record
    sample sample_record saved_minimum scaling soft_categorical specification task test tuple
    typed_index user_kernel""",
}


def tags(value):
    if isinstance(value, tuple) and value and isinstance(value[0], str):
        yield value[0]
    if isinstance(value, tuple | list | dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from tags(item)


def test_a_pickled_contrast_finds_its_class():
    found = pickle.loads(b"ckmdstats.workflow.contrasts\nContrast\n.")
    assert found is type(KMDResults.load(FILES[0]).t_test([0, 1]))


@pytest.mark.parametrize("number", FOLDERS)
def test_the_files_use_every_tag_and_import_only_the_loader(monkeypatch, number):
    monkeypatch.setattr(kmdstats, "_restore", lambda state: state)
    paths = [*FOLDERS[number].glob("*.pickle"), *FOLDERS[number].glob("model.pkl")]
    states = [pickle.loads(path.read_bytes()) for path in paths]
    assert {state["format"] for state in states} == {number}
    assert set(tags(states)) == set(TAGS[number].split())
    for path in paths:
        assert sum("GLOBAL" in op.name for op, _, _ in pickletools.genops(path.read_bytes())) == 1


def test_a_pickled_model_fits():
    data = released.simulated()
    model = pickle.loads((FOLDERS[2] / "model.pkl").read_bytes())
    expected = kmdstats.kmd("y ~ x | z + z2", data, controls="w").fit(**clustered("firm"))
    assert_same_fit(model.fit(**clustered("firm")), expected)


@pytest.mark.skipif(pd.__version__ < "3", reason="the file holds pandas 3's own pickles")
def test_pickled_outcomes_open():
    found = pickle.loads((FOLDERS[2] / "outcomes.pkl").read_bytes())
    res = found["comparison"].results["kmd"]
    assert f"{res.params.x:.3f}" in str(found["comparison"])
    assert f"{res.params.x:.4f}" in str(found["margins"])
    assert f"{res.params.x:.4f}" in str(found["summary"])
    assert f"{found['first_stage'].params.x.z:.4f}" in str(found["first_stage"])
    assert res.params.x in found["robust_set"]
    assert_allclose(found["contrast"].effect, res.params.x)
    assert_allclose(found["prediction"].conf_int().mean(axis=1), res.fittedvalues[:3])


@pytest.mark.filterwarnings("ignore::kmdstats.KMDWarning")
@pytest.mark.parametrize("saved_again", [False, True])
@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name} {path.stem}")
def test_a_saved_result_gives_what_it_gave(path, saved_again):
    name, _, bare = path.stem.partition("-")
    if name == "function" and (sys.version_info[:2] != (3, 11) or np.__version__ < "2"):
        pytest.skip("the file holds a function as Python 3.11 bytecode, with NumPy 2 arrays")
    expected = json.loads((path.parent / "expected.json").read_text())[name]
    if name in ("effects", "poisson"):  # release 0.2 left out the effects that cross clusters
        data = released.simulated()
        refitted = (released.results(data) | released.later_results(data))[name]
        expected["spectral_test"] = refitted.spec_test("spectral").pvalue
    res = KMDResults.load(path)
    res = pickle.loads(pickle.dumps(res)) if saved_again else res
    for key, found in released.answers(name, res, released.simulated(), not bare).items():
        assert_allclose(found, expected[key], rtol=1e-6, atol=1e-10, err_msg=key)
    assert f"{expected['params'][-1]:.4f}" in str(res.summary())
    if not bare:
        assert [str(label) for label in res.resid.index[:3]] == expected["index"]
