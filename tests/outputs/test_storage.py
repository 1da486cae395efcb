"""Saved fits: round trips and damage."""

import json
import zipfile
from pathlib import Path

import numpy as np
import oracles
import pandas as pd
import pytest

import inarjax as ij

pytestmark = pytest.mark.filterwarnings("ignore::inarjax.FitWarning")

STORED = Path(__file__).parents[1] / "releases" / "0.1.0"
X = oracles.simulate("gp", [0.4, 1.0, 0.2], 40, n_series=3)


def long_frame():
    weeks = pd.date_range("2024-01-06", periods=40, freq="7D")
    ids = {"shop": np.repeat(["=A1", "é", "é"], 40), "sku": np.repeat([1, 1, 2], 40)}
    return pd.DataFrame({**ids, "ds": np.tile(weeks, 3), "y": X.ravel()})


@pytest.mark.parametrize(
    "make",
    [
        lambda: ij.fit(X[0], ij.GeneralizedPoisson(normalizer="none"), method="cls"),
        lambda: ij.fit([X[0], X[1, :20], [], [1, "x", 2], [4, 4, 4]], "auto"),
        lambda: ij.fit(long_frame(), id_col=["shop", "sku"], season=4, fixed={"alpha": 0.2}),
    ],
)
def test_a_loaded_fit_is_the_saved_one(make, tmp_path):
    fit = make()
    fit.save(tmp_path / "fit.inar")
    loaded = ij.load(tmp_path / "fit.inar")
    pd.testing.assert_frame_equal(loaded.to_frame(), fit.to_frame())
    pd.testing.assert_frame_equal(loaded.forecast(2).to_frame(), fit.forecast(2).to_frame())
    assert str(loaded.summary()) == str(fit.summary())


def test_damage_anywhere_gives_an_error_or_the_same_fit(tmp_path):
    whole, path = (STORED / "version_1.inar").read_bytes(), tmp_path / "fit.inar"
    right, refused = ij.load(STORED / "version_1.inar").to_frame(), 0
    flipped = [
        whole[:at] + bytes([whole[at] ^ 0x55]) + whole[at + 1 :] for at in range(0, len(whole), 23)
    ]
    for content in [b"", b"a,b\n1,2\n", whole[:100], whole[:-30], *flipped]:
        path.write_bytes(content)
        try:
            table = ij.load(path).to_frame()
        except ij.InputError as error:
            refused += str(error).startswith(f"Cannot load {path}")
        else:
            pd.testing.assert_frame_equal(table, right)
    assert refused > len(flipped) / 2


def test_a_newer_format_asks_for_an_upgrade(tmp_path):
    with zipfile.ZipFile(tmp_path / "fit.inar", "w") as archive:
        archive.writestr("fit.json", json.dumps({"format": "inarjax-fit", "version": 2}))
    with pytest.raises(ij.InputError, match=r"format version 2.*upgrade inarjax"):
        ij.load(tmp_path / "fit.inar")


def test_a_saved_fit_given_as_data_is_recognised():
    with pytest.raises(ij.InputError, match="saved fit, not data"):
        ij.fit(STORED / "version_1.inar")
