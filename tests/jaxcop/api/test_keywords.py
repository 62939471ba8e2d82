"""Settings are named keywords of the public functions, with the settings' own defaults."""

import inspect

import pytest

import jaxcop as jc
from jaxcop.core.schema import Backtesting, Inference, Portfolio
from jaxcop.data.settings import DataSettings

OPTIMISERS = [getattr(jc.portfolio, name) for name in jc.portfolio.__all__]
SECTIONS = {jc.Model.fit: Inference, jc.Model.backtest: Backtesting, jc.read_panel: DataSettings}
SECTIONS |= dict.fromkeys(OPTIMISERS, Portfolio)


@pytest.mark.parametrize("function", SECTIONS, ids=lambda function: function.__name__)
def test_every_setting_is_a_keyword_with_its_default(function):
    section = SECTIONS[function]
    parameters = inspect.signature(function).parameters
    defaults = section.among({name: one.default for name, one in parameters.items()})
    assert section.model_fields.keys() - defaults.keys() <= {"groups", "flip", "covariates"}
    # For these two, None is the preset's value, and without a preset the section's own.
    own = {key: value for key, value in defaults.items() if key not in ("replay", "portfolio")}
    assert all(defaults[key] is None for key in defaults.keys() - own.keys())
    assert section(**own).to_dict() == section().to_dict()
    assert all(one.kind != one.VAR_KEYWORD for one in parameters.values())
    misspelt = next(iter(defaults)) + "x"
    with pytest.raises(
        jc.InputError, match=f"Unknown setting {section.section}.{misspelt}. Did you"
    ):
        function(None, **{misspelt: 1})
