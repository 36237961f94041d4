"""The committed reference values are those that their script makes."""

import json

import pytest
from numpy.testing import assert_allclose

from tests.reference import make

KERNELS = json.loads((make.FOLDER / "kernel_values.json").read_text())["kernels"]
PUMPS = json.loads((make.FOLDER / "water_pumps.json").read_text())["cases"]
pytestmark = pytest.mark.slow


@pytest.mark.parametrize("name", KERNELS)
def test_kernel_values(name):
    for row in KERNELS[name]["points"] + KERNELS[name]["moments"]:
        for key, value in make.kernel_row(name, row).items():
            assert_allclose(float(value), float(row[key]), rtol=1e-15, err_msg=str(row))


@pytest.mark.parametrize("case", PUMPS, ids=lambda case: str(case["columns"]))
def test_pump_values(case):
    for key, values in make.pump_case(case["columns"]).items():
        assert_allclose(values, case[key], rtol=1e-9, err_msg=key)
