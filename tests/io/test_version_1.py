"""Files that the releases wrote, one or more for each tag, give the values that they gave."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bayes_orthant as bo
from bayes_orthant.io.saved.part import PLAIN
from bayes_orthant.io.saved.version_1 import PARTS
from tests.fixtures import make_version_1_later as later
from tests.fixtures.make_version_1_tags import FOLDER, LABELS

EXPECTED = json.loads((FOLDER / "expected.json").read_text())
LATER = {
    name: (folder / f"{name}.fit", expected)
    for folder in (later.FOLDER, FOLDER.parent / "matrices", FOLDER.parent / "tails")
    for name, expected in json.loads((folder / "expected.json").read_text()).items()
}
QUICK = ("margin_", "start_", "automatic_counts", "plain_values")


def manifest(path: Path):
    with zipfile.ZipFile(path) as archive:
        return archive.read("manifest.json").decode()


def test_the_files_hold_every_tag_and_every_plain_value():
    texts = [manifest(path) for path in FOLDER.parent.rglob("*.fit")]
    tags = {entry["tag"] for text in texts for entry in json.loads(text)["objects"]}
    assert [tag for tag in PARTS if tag not in tags and not tag.startswith("numpyro.")] == []
    assert [tag for tag in PLAIN if not any(f'{{"{tag}": [' in text for text in texts)] == []


@pytest.mark.parametrize("name", EXPECTED)
def test_a_file_opens_and_can_be_saved_again(name, tmp_path):
    estimate, expected = bo.load(FOLDER / f"{name}.fit"), EXPECTED[name]
    bo.save(estimate, tmp_path / "again.fit")
    for one in (estimate, bo.load(tmp_path / "again.fit")):
        if "bandwidths" in expected:
            assert_array_equal(np.atleast_2d(one.bandwidths)[:4], expected["bandwidths"])
        assert (one.start and one.start.describe()) == expected.get("start")


@pytest.mark.parametrize(
    "name",
    [pytest.param(n, marks=[] if n.startswith(QUICK) else pytest.mark.slow) for n in EXPECTED],
)
def test_a_file_gives_the_released_values(name):
    estimate, expected = bo.load(FOLDER / f"{name}.fit"), EXPECTED[name]
    assert_allclose(estimate.logpdf(expected["points"]), expected["logpdf"], atol=1e-6)
    if "cdf" in expected:
        assert_allclose(estimate.cdf(expected["points"]), expected["cdf"], atol=1e-6)


@pytest.mark.parametrize("name", LATER)
def test_a_later_file_gives_the_released_values_and_can_be_saved_again(name, tmp_path):
    path, expected = LATER[name]
    estimate = bo.load(path)
    bo.save(estimate, tmp_path / "again.fit")
    for one in (estimate, bo.load(tmp_path / "again.fit")):
        assert (one.start and one.start.describe()) == expected["start"]
        for answer, values in later.values(one, expected["points"]).items():
            assert_allclose(values, expected["values"][answer], 1e-6, 1e-6, err_msg=answer)


def test_plain_values_keep_their_types():
    (labels,) = bo.load(FOLDER / "plain_values.fit").data.reasons
    assert list(map(repr, labels)) == list(map(repr, LABELS))
