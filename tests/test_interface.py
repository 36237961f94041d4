"""What each release offered is still there: names, arguments, flags and the ArviZ container."""

import functools
import json
from pathlib import Path

import pytest

import bayes_orthant as bo
from tests.fixtures import make_interface as today

RELEASES = {path.stem: json.loads(path.read_text()) for path in today.FOLDER.glob("*.json")}
every_release = pytest.mark.parametrize("release", RELEASES.values(), ids=list(RELEASES))
RESULTS = {
    "Diagnosis": "verdict p_value band log_weight percent_inside paper_verdict gain departures",
    "Intervals": "lower pdf upper level replicates value x of",
    "BandwidthCheck": "passed table closed_form_error posterior z_limit r_hat_limit notes "
    "failures ranks",
    "Indexes": "gdi mdi gvi mvi rdi rvi table",
    "Regression": "predict bandwidths",
    "Hazard": "hazard cumulative_hazard survival bandwidths",
    "Study": "table replicates",
    "Families": "table best estimate default zero_share notes laws",
    "Censored": "lower upper entry",
    "HighestDensityRegion": "threshold intervals level",
    "FittedDistribution": "bandwidths log_normalizer converged",
}


def keeps(old, new):
    """Whether every call that suited the old parameters means the same with the new."""
    places = {name: place for place, (name, _, _) in enumerate(new)}
    for place, (name, kind, default) in enumerate(old):
        if name not in places:
            return False
        _, new_kind, new_default = new[places[name]]
        if kind != "KEYWORD_ONLY" and (places[name], new_kind) != (place, kind):
            return False
        if default not in (None, new_default):
            return False
    added = [row for row in new if row[0] not in {name for name, _, _ in old}]
    return all(default is not None or kind.startswith("VAR") for _, kind, default in added)


@pytest.mark.parametrize(
    ("new", "kept"),
    [
        (lambda a, b=1, c=2: 0, True),
        (lambda a=0, b=1, *, c=2: 0, True),
        (lambda a, c=2, b=1: 0, False),
        (lambda a, b=2: 0, False),
        (lambda a, *, b=1: 0, False),
        (lambda a, b=1, *, c: 0, False),
        (lambda a: 0, False),
    ],
)
def test_the_comparison_of_signatures(new, kept):
    assert keeps(today.arguments(lambda a, b=1: 0), today.arguments(new)) is kept


@every_release
def test_names_and_arguments(release):
    broken = []
    for name, old in release["names"].items():
        thing = functools.reduce(getattr, name.split("."), bo)
        if old is not None and not keeps(old, today.arguments(thing)):
            broken.append(name)
    assert broken == []


@pytest.mark.parametrize("name", RESULTS)
def test_results_keep_their_members(name):
    result = getattr(bo, name)
    members = {*dir(result), *getattr(result, "__dataclass_fields__", ())}
    assert set(RESULTS[name].split()) - members == set()


@every_release
def test_commands_and_flags(release):
    commands = today.flags()
    for command, flags in release["flags"].items():
        for flag, (default, choices) in flags.items():
            new_default, new_choices = commands[command][flag]
            assert new_default == default, (command, flag)
            assert not new_choices or set(choices) <= set(new_choices), (command, flag)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayes_orthant.ConvergenceWarning")
@pytest.mark.parametrize("bandwidth", ["adaptive", "local", "global"])
def test_the_arviz_container(bandwidth):
    groups = today.container(bandwidth)
    for release in RELEASES.values():
        for group, variables in release["containers"][bandwidth].items():
            assert variables.items() <= groups[group].items(), group


def test_no_subpackage_hides_a_function():
    modules = {path.stem for path in Path(bo.__file__).parent.iterdir()}
    assert modules & set(bo.__all__) == set(today.MODULES)
