import copy
import dataclasses
import datetime as dt
import inspect
import io
import json
import pickle
import zipfile
from decimal import Decimal
from fractions import Fraction
from pathlib import Path
from zoneinfo import ZoneInfo

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import bayes_orthant as bo
from bayes_orthant.bandwidth.base import Selector
from bayes_orthant.bandwidth.priors import Prior
from bayes_orthant.data.options import generator
from bayes_orthant.data.schema import Schema
from bayes_orthant.io.saved import archive, foreign
from bayes_orthant.io.saved.storage import flatten, rebuild
from bayes_orthant.io.saved.version_1 import PARTS
from bayes_orthant.laws.product_mixture import Block

FIXTURES = Path(__file__).parents[1] / "fixtures" / "version_1"
EXPECTED = json.loads((FIXTURES / "expected.json").read_text())
PUMPS = bo.datasets.water_pumps()
Y = [0.2, 0.5, 0.9, 1.4, 2.2, 3.1]
COUNTS = np.random.default_rng(0).poisson(2, (40, 2)) + np.arange(40)[:, None] % 2
slow = pytest.mark.slow


class OwnKernel(bo.kernels.Gamma):
    pass


def reloaded(estimate, folder):
    bo.save(estimate, folder / "saved.fit")
    return bo.load(folder / "saved.fit")


def round_trip(value):
    """Any value that a field may hold, through the JSON of the format."""
    objects, arrays = flatten(Schema((), (), value, True))
    objects = json.loads(json.dumps(objects, allow_nan=False))
    return rebuild(objects, [np.load(io.BytesIO(array)) for array in arrays]).categories


def assert_same(one, other):
    assert type(one) is type(other) and repr(one) == repr(other)
    draws = one.sample(20, seed=0)
    pd.testing.assert_frame_equal(pd.DataFrame(other.sample(20, seed=0)), pd.DataFrame(draws))
    np.testing.assert_allclose(other.logpdf(draws), one.logpdf(draws), rtol=1e-13)
    if hasattr(one, "bandwidths"):
        np.testing.assert_array_equal(other.bandwidths, one.bandwidths)
    assert not other.data.values.flags.writeable and not other.data.weights.flags.writeable


def with_zeros():
    return PUMPS.mask(np.random.default_rng(0).random(PUMPS.shape) < 0.1, 0.0)


def gamma_draws(*shape):
    return np.random.default_rng(0).gamma(2, size=shape)


CASES = {
    "weights": lambda: bo.fit([*Y, None], bandwidth=0.3, weights=range(7), missing="drop"),
    "adaptive": lambda: bo.fit(Y, start="gamma", bandwidth="adaptive", max_ratio=5),
    "automatic": lambda: bo.fit(np.append(0, gamma_draws(80) + np.arange(80) % 2 * 9)),
    "marginal": lambda: bo.fit(PUMPS, bandwidth=1.0).marginal([2, 0]),
}
SLOW_CASES = {
    "automatic joint": lambda: bo.fit(PUMPS),
    "automatic zeros": lambda: bo.fit(with_zeros()),
    "automatic counts": lambda: bo.fit(COUNTS),
    "automatic labels": lambda: bo.fit(list("abcabaab")),
    "automatic binned": lambda: bo.fit(gamma_draws(5000), method="binned"),
    "automatic conditional": lambda: bo.fit(PUMPS).conditional({1: 100.0}).marginal(1),
    "binned": lambda: bo.fit(gamma_draws(5000), kernel="gamma", method="binned"),
    "local": lambda: bo.fit(COUNTS, start="multivariate_poisson"),
    "global": lambda: bo.fit(Y, bandwidth=bo.GlobalBayes(beta={0: 1}, seed=3)),
    "lscv": lambda: bo.fit(PUMPS["volume_m3"], bandwidth="lscv"),
    "likelihood_cv": lambda: bo.fit(PUMPS["volume_m3"], bandwidth="likelihood_cv"),
    "matrix": lambda: bo.fit(gamma_draws(30, 2), bandwidth=bo.BandwidthMatrix(np.eye(2) + 0.3)),
    "prior": lambda: bo.fit(Y, bandwidth=bo.AdaptiveBayes(prior=dist.Gamma(2.0, 5.0))),
    "known": lambda: bo.fit(Y, start=dist.TruncatedNormal(1.0, 2.0, low=0.0), bandwidth=0.3),
}


@pytest.mark.parametrize(
    "make",
    [pytest.param(make, id=name) for name, make in CASES.items()]
    + [pytest.param(make, id=name, marks=slow) for name, make in SLOW_CASES.items()],
)
def test_an_estimate_and_its_components_come_back_whole(make, tmp_path):
    whole = make()
    for estimate in dict.fromkeys([whole, *(member for _, member in whole.components)]):
        assert_same(estimate, reloaded(estimate, tmp_path))
    assert_same(whole, pickle.loads(pickle.dumps(whole)))
    assert_same(whole, copy.deepcopy(whole))


@slow
@pytest.mark.parametrize("name", ["adaptive", "automatic"])
def test_the_diagnosis_and_the_posterior_are_the_same(name, tmp_path):
    estimate = CASES[name]()
    both = estimate, reloaded(estimate, tmp_path)
    assert len({repr(bo.diagnose(one, seed=0)) for one in both}) == 1
    draws = [bo.sample_bandwidths(one, 50, 2, 2, seed=0)["posterior"]["bandwidth"] for one in both]
    np.testing.assert_array_equal(*draws)


@pytest.mark.parametrize("name", EXPECTED)
def test_version_1_files_load(name):
    estimate, expected = bo.load(FIXTURES / f"{name}.fit"), EXPECTED[name]
    np.testing.assert_allclose(estimate.logpdf(expected["points"]), expected["logpdf"], atol=1e-5)
    np.testing.assert_array_equal(np.atleast_2d(estimate.bandwidths)[:5], expected["bandwidths"])


def test_what_is_shared_is_stored_once_and_saving_is_reproducible(tmp_path):
    estimate = bo.load(FIXTURES / "automatic_mixed.fit")
    assert all(member.data is estimate.data for _, member in estimate.components)
    objects, arrays = flatten(estimate)
    assert len(set(arrays)) == len(arrays)
    assert archive.pack(*flatten(reloaded(estimate, tmp_path))) == archive.pack(objects, arrays)


# The fields of a class that a file lacks, and those of a file that its class lacks.
DIFFERENCES = {
    "estimate.on_support": {"member", "smooth"},
    "bandwidth.selection": {"converged"},
    "data.censored": {"name", "_has_entry"},
    "data.sample": {"censored"},
    "estimate.average": {"kernel", "binned", "kernel_component", "tabulated"},
    "estimate.kernel": {"matrix"},
    "estimate.model": {"start", "fitted"},
    "law.log_spline": {"integrand", "scale", "knots", "powers", "bound"},
}


@pytest.mark.parametrize("tag", [tag for tag, part in PARTS.items() if part.writes])
def test_a_part_keeps_every_field_of_its_class(tag):
    cls = PARTS[tag].writes
    own = set(getattr(cls, "_fields", ())) or {field.name for field in dataclasses.fields(cls)}
    assert own ^ set(PARTS[tag].fields) == DIFFERENCES.get(tag, set())


def test_the_table_has_every_concrete_part():
    def leaves(cls):
        below = [sub for sub in cls.__subclasses__() if sub.__module__.startswith("bayes_orthant.")]
        return {leaf for sub in below for leaf in leaves(sub)} or {cls}

    bases = (
        bo.Estimate,
        bo.kernels.Kernel,
        bo.kernels.JointKernel,
        bo.starts.Margin,
        bo.starts.Start,
        Selector,
        Prior,
        Block,
    )
    public = {cls for base in bases for cls in leaves(base) if not cls.__name__.startswith("_")}
    assert public <= {part.writes for part in PARTS.values()}


@pytest.mark.parametrize("name", bo.kernels.names())
def test_every_kernel_comes_back(name):
    options = {"triangular": {"arm": (1, 3)}, "dirac_uniform": {"classes": 4}}.get(name, {})
    assert round_trip(bo.kernels.get(name, **options)) == bo.kernels.get(name, **options)


@pytest.mark.parametrize("name", [*bo.starts.MARGINS, *bo.starts.DEPENDENT])
def test_every_start_comes_back(name):
    kind = bo.starts.implied_kinds(name, ("a", "b"))[0]
    values = gamma_draws(40, 2) if kind == "continuous" else COUNTS * 1.0
    classes = [int(COUNTS.max()) + 1 if kind == "categorical" else None] * 2
    options = {"kinds": (kind,) * 2, "names": ("a", "b"), "atoms": (False,) * 2, "classes": classes}
    start = bo.starts.fit_start(name, values, np.ones(40), **options)
    back = round_trip(start)
    assert (back.describe(), back.n_parameters) == (start.describe(), start.n_parameters)
    np.testing.assert_array_equal(back.logpdf(values), start.logpdf(values))


@pytest.mark.parametrize(
    "label",
    [
        *("é\n\ud800", True, 2**80, 0.1, -np.inf, 1j, b"\xff", (1, ("a",)), frozenset({1})),
        *(np.int8(3), np.float32(0.1), np.True_, np.str_("a"), Decimal("1.10"), Fraction(1, 3)),
        *(dt.date(2020, 1, 2), dt.time(3, 4), dt.timedelta(1, 2, 3), dt.datetime(2020, 1, 2, 3)),
        dt.datetime(2020, 6, 1, tzinfo=ZoneInfo("Europe/Paris")),
        *(
            np.datetime64("2020-01-02"),
            np.timedelta64(3, "h"),
            pd.Timedelta(1),
            pd.Period("2020Q1"),
        ),
        *(pd.Timestamp("2020-06-01", tz="Europe/Paris"), pd.Interval(0.5, 2.0, "left")),
    ],
    ids=ascii,
)
def test_labels_keep_their_type(label):
    back = round_trip(label)
    assert back == label and repr(back) == repr(label)


def test_binned_categories_come_back(tmp_path):
    estimate = bo.fit(pd.cut(PUMPS["distance_km"], 3), bandwidth=0.1)
    assert_same(estimate, reloaded(estimate, tmp_path))


@pytest.mark.parametrize("make", [np.random.default_rng, np.random.RandomState, jax.random.key])
def test_a_selectors_seed_gives_the_same_stream(make):
    selector = bo.GlobalBayes(seed=make(1))
    assert round_trip(selector).seed.random() == generator(selector.seed).random()


def numpyro_laws():
    two, move = np.array([1.0, 2.0]), dist.transforms
    gamma, weights = dist.Gamma(2.0, 1.0), dist.Categorical(two / 3)
    yield dist.Beta(2.1, 3.3)
    yield dist.TruncatedNormal(1.0, 2.0, low=0.0)
    yield dist.TruncatedCauchy(1.0, 2.0, low=0.0, high=5.0)
    yield dist.FoldedDistribution(dist.StudentT(3.0, 0.0, 1.0))
    yield dist.TransformedDistribution(gamma, move.AffineTransform(0.1, 2.0, gamma.support))
    yield dist.TransformedDistribution(dist.Logistic(0.0, 1.0), move.ExpTransform())
    yield dist.MixtureSameFamily(weights, dist.Gamma(two, 1.0))
    yield dist.MixtureGeneral(weights, [gamma, dist.Weibull(1.0, 2.0)], support=gamma.support)
    yield dist.ZeroInflatedDistribution(dist.NegativeBinomial2(2.0, 4.0), gate=0.2)
    yield dist.MultivariateNormal(two, np.eye(2) + 0.3)
    yield dist.MultivariateStudentT(3.0, two, np.eye(2))
    yield dist.GaussianCopula(dist.Normal(two, 1.0), np.eye(2) * 0.7 + 0.3)
    yield dist.HalfCauchy(1.0).expand((2,)).to_event(1)


@slow
@pytest.mark.parametrize("double", [False, True])
def test_numpyro_distributions_are_rebuilt_from_their_parameters(double):
    with jax.enable_x64(double):
        laws = list(numpyro_laws())
    for law in laws:
        back, x = round_trip(law), np.full(law.shape(), 1 if law.is_discrete else 0.7)
        with jax.enable_x64(True):
            assert type(back) is type(law)
            np.testing.assert_allclose(back.log_prob(x), law.log_prob(x), 1e-12 if double else 1e-6)


@pytest.mark.parametrize("tag", foreign.FIELDS)
def test_the_numpyro_table_follows_the_constructors(tag):
    found, fields = foreign._find(tag), foreign.FIELDS[tag].split()
    assert found is not None
    if fields:
        arguments = list(inspect.signature(found.__init__).parameters)[1:]
        arguments = [name.replace("base_distribution", "base_dist") for name in arguments]
        positional = [name for name in fields if name not in foreign._KEYWORDS]
        assert arguments[: len(positional)] == positional and set(fields) <= set(arguments)


def test_a_part_of_ones_own_is_refused_and_the_old_file_stays(tmp_path):
    path = tmp_path / "saved.fit"
    path.write_text("old")
    with pytest.raises(bo.FileError, match=r"its kernel holds the type OwnKernel.*pickle"):
        bo.save(bo.fit(Y, kernel=OwnKernel(), bandwidth=0.3, normalize=False), path)
    with pytest.raises(bo.OptionError, match="Expected an estimate"):
        bo.save(Y, path)
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]


def edited(path, change, seal=True):
    """The paper's fixture, with `change(manifest, members)` applied."""
    with zipfile.ZipFile(FIXTURES / "paper.fit") as source:
        members = {name: source.read(name) for name in source.namelist()}
    manifest = json.loads(members.pop(archive.MANIFEST))
    change(manifest, members)
    if seal:
        manifest["arrays"] = [archive._digest(a) for name, a in members.items() if "npy" in name]
        manifest["checksum"] = archive.checksum(manifest)
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as target:
        for name, content in {archive.MANIFEST: json.dumps(manifest), **members}.items():
            target.writestr(name, content)
    return path


def header(descr, shape):
    file = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        file, {"descr": descr, "fortran_order": False, "shape": shape}
    )
    return {"arrays/0.npy": file.getvalue() + bytes(8)}


@pytest.mark.parametrize(
    ("change", "seal", "message"),
    [
        (lambda m, _: m.update(version=2), False, "newer format version 2.*Upgrade"),
        (lambda m, _: m.update(version="1"), False, "damaged"),
        (lambda m, _: m.update(format="other"), False, "not a saved estimate"),
        (lambda m, _: m["objects"][0]["fields"].update(named=False), False, "checksum"),
        (lambda _, files: files.update(header("<f8", (1,))), False, "checksum"),
        (lambda _, files: files.pop("arrays/1.npy"), False, "damaged"),
        (lambda _, files: files.update(header("<f8", (10**14,))), True, "size that it declares"),
        (lambda _, files: files.update(header("|O", (1,))), True, "plain numbers"),
        (lambda _, files: files.update(more=bytes(70_000_000)), True, "claim to unpack"),
        (lambda m, _: m["objects"][0].update(tag="builtins.print"), True, "unknown part"),
        (lambda m, _: m["objects"][0]["fields"].update(new=1), True, "unknown field 'new'"),
        (lambda m, _: m["objects"][0]["fields"].update(names={"object": 5}), True, "object 0"),
        (lambda m, _: m["objects"][-1]["fields"].pop("max_ratio"), True, "cannot be rebuilt"),
        (lambda m, _: m["objects"].pop(), True, "no estimate"),
    ],
)
def test_an_altered_file_is_refused(change, seal, message, tmp_path):
    with pytest.raises(bo.FileError, match=message):
        bo.load(edited(tmp_path / "altered.fit", change, seal))


def test_a_file_that_was_zipped_again_loads(tmp_path):
    assert bo.load(edited(tmp_path / "again.fit", lambda *_: None)).data.size == 42


def test_a_cut_or_flipped_file_is_refused_or_unharmed(tmp_path):
    content, path = (FIXTURES / "paper.fit").read_bytes(), tmp_path / "broken.fit"
    whole = flatten(bo.load(FIXTURES / "paper.fit"))
    for at in range(0, len(content), 53):
        path.write_bytes(content[:at])
        with pytest.raises(bo.FileError):
            bo.load(path)
        path.write_bytes(content[:at] + bytes([content[at] ^ 0x55]) + content[at + 1 :])
        try:
            assert flatten(bo.load(path)) == whole
        except bo.FileError as error:
            assert "\n" not in str(error)


def test_other_files_are_refused(tmp_path):
    np.savez(tmp_path / "arrays.npz", x=Y)
    (tmp_path / "pickle").write_bytes(pickle.dumps(Y))
    for name in ("arrays.npz", "pickle", "absent", "."):
        with pytest.raises(bo.FileError, match="saved estimate"):
            bo.load(tmp_path / name)
