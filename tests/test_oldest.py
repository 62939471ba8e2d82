import pytest

from tests import oldest
from tests.conftest import ROOT


def test_every_dependency_is_held_to_its_lower_bound(tmp_path):
    names = {pin.partition("==")[0] for pin in oldest.pins(ROOT / "pyproject.toml")}
    assert {"jax", "python-calamine", "dask"} <= names
    file = tmp_path / "pyproject.toml"
    text = '[project]\ndependencies = ["a>=1.2"]\noptional-dependencies.cluster = ["{}"]'
    file.write_text(text.format("b[more]>=3"))
    assert oldest.pins(file) == ["a==1.2", "b==3"]
    file.write_text(text.format("b"))
    with pytest.raises(ValueError, match="'b' is not of the form name>=version"):
        oldest.pins(file)
