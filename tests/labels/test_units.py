import pytest
import scipy.constants

from bigcp.labels import units


@pytest.mark.parametrize("prefix", ["femto", "pico", "nano", "micro", "milli", "kilo", "mega"])
def test_names_and_symbols_agree_with_scipy(prefix):
    symbol = units.unit_symbol(f"{prefix}meter")
    for spelled in (symbol, f"{prefix}metres", f"{prefix.title()}meter"):
        assert units.metres(spelled) == getattr(scipy.constants, prefix)


@pytest.mark.parametrize("text", ["ms", "s", "hPa", "", None, "pixels"])
def test_other_units_are_no_lengths(text):
    assert units.metres(text) is None
