import re

import pytest

import jaxcop as jc
from jaxcop.inference import priors
from jaxcop.runs.config import gather, parse_assignment
from tests.models import estimator_of


def settings(*assignments, config=None):
    return gather(config, map(parse_assignment, assignments))


def test_files_and_overrides_build_the_same_objects_as_python(tmp_path):
    (tmp_path / "groups.csv").write_text("name,group\nA,x\n")
    config = tmp_path / "run.toml"
    config.write_text(
        '[data]\ngroups = "groups.csv"\n[margins]\nmodel = "gjr"\nar = 2\n[copula.fixed]\nnu = 8\n'
    )
    found = settings(
        "margins.ar=0",
        "copula.family=skew-t",
        "copula.priors.a=Normal(0, 0.1)",
        "data.start=2011-01-03",
        config=config,
    )
    assert found.margins == jc.margins.Gjr(ar=0)
    assert found.copula == jc.copulas.GasFactor(
        family="skew-t", fixed={"nu": 8}, priors={"a": "Normal(0, 0.1)"}
    )
    assert found.data.groups == str(tmp_path / "groups.csv") and found.data.start.year == 2011


@pytest.mark.parametrize(
    ("assignment", "message"),
    [
        ("copula.famly=t", "Unknown setting copula.famly. Did you mean 'copula.family'?"),
        ("margin.ar=1", "Did you mean 'margins'?"),
        ("copula.model=gass", "Did you mean 'gas'?"),
        ("copula.family=normal", "'t', 'gaussian' or 'skew-t'"),
        ("inference.chains=0", "inference.chains = 0"),
        ("copula.fixed.gamma=0", "copula.fixed.gamma is not a parameter"),
        ("chains", "section.key=value"),
    ],
)
def test_bad_settings_are_explained(assignment, message):
    with pytest.raises(jc.InputError, match=re.escape(message)):
        settings(assignment)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fixed": {"nu": 1.5}}, "must lie from 2 to 10000"),
        ({"fixed": {"f_c": {"Z": 1}}}, "names 'Z'"),
        ({"priors": {"nu": "Uniform(0, 1)"}}, "no mass"),
        ({"priors": {"a": "Normal(0, -1)"}}, "Cannot read the prior"),
        ({"priors": {"a": "Poisson(1)"}}, "continuous"),
        ({"priors": {"a": "__import__('os').getcwd()"}}, "Cannot read the prior"),
    ],
)
def test_impossible_priors_and_fixed_values(options, message):
    with pytest.raises(jc.InputError, match=message):
        estimator_of(jc.copulas.GasFactor(**options)).check(["A", "B"])


def test_the_paper_s_prior_for_nu_is_shape_and_scale():
    prior = priors.parse("4 + Gamma(2, rate=0.4)")
    assert priors.bounds(prior)[0] == 4 and prior.base_dist.mean == pytest.approx(5)
