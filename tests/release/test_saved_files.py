"""Files that a release saved open whole. They stand for users' files, and are never made again."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxrom
from tests.release import saved

FOLDER = Path(__file__).parent / "04a2964"
LINES = (FOLDER / "expected.jsonl").read_text().splitlines()
EXPECTED = {name: values for line in LINES for name, values in json.loads(line).items()}


def numbers_in(path):
    with np.load(path) as arrays:
        return {name: x.ravel() for name, x in arrays.items() if x.dtype.kind == "f"}


@pytest.mark.parametrize("name", saved.KINDS)
def test_a_file_gives_its_recorded_values_and_survives_another_save(name, tmp_path):
    old, new = FOLDER / f"{name}.npz", tmp_path / "again.npz"
    item = saved.load(name, old)
    jaxrom.save(new, item)
    for copy in (item, saved.load(name, new)):
        found = saved.behaviour(name, copy)
        for key, expected in EXPECTED[name].items():
            assert_allclose(np.asarray(found[key], float), expected, 1e-6, 1e-9, err_msg=key)

    kept = numbers_in(new).values()
    for key, x in numbers_in(old).items():
        assert any(x.size == y.size and np.allclose(x, y, equal_nan=True) for y in kept), key
