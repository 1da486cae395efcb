"""Saved fits: round trips and damage."""

import io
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


def declared(shape, descr="<f8"):
    member = io.BytesIO()
    header = {"descr": descr, "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(member, header)
    return member.getvalue()


def stored(array):
    member = io.BytesIO()
    np.save(member, array)
    return member.getvalue()


@pytest.fixture(scope="module")
def members(tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "fit.inar"
    ij.fit(long_frame(), id_col=["shop", "sku"], season=4, fixed={"alpha": 0.2}).save(path)
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def load_changed(members, changes, path):
    header = json.loads(members["fit.json"])
    header |= {key: value for key, value in changes.items() if key in header}
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in (members | {"fit.json": json.dumps(header)}).items():
            archive.writestr(name, changes.get(name, content))
    return ij.load(path)


@pytest.mark.parametrize(
    "changes",
    [
        {"params.npy": declared((10**12, 4))},
        {"values.npy": declared((3, 10**13))},
        {"values.npy": declared((3, 10**30))},
        {"covariate_0.npy": declared((1, 10**13))},
        {"covariate_0.npy": stored(np.zeros((1, 7)))},
        {"values.npy": stored(np.full((3, 40), "1"))},
        {"lengths.npy": stored([-40, 80, 80])},
        {"llf.npy": stored(np.zeros((3, 2)))},
        {"choice.npy": stored(np.zeros(3))},
        {"params.npy": stored(np.full((3, 4), 7.0))},
        {"ids": []},
        {"problems": []},
        {"problems": {"3": "beyond the last series"}},
        {"names": []},
        {"families": []},
        {"single": True},
        {"lags": [10**9]},
        {"given": [-1]},
        {"fixed": {"nothing": 1}},
        {"frame_kind": "excel"},
        {"time": {"unit": "day", "start": 0, "length": 10**12}},
        {"regressors": {"given": [], "season": 1e12, "harmonics": 10**9}},
    ],
    ids=lambda changes: next(iter(changes)),
)
def test_parts_that_no_fit_could_have_are_refused(members, changes, tmp_path):
    with pytest.raises(ij.InputError, match="Cannot load"):
        load_changed(members, changes, tmp_path / "fit.inar")


def test_any_value_for_any_key_gives_an_error_or_a_fit_that_works(members, tmp_path):
    right = load_changed(members, {}, tmp_path / "fit.inar").forecast(1).mean()
    for key in json.loads(members["fit.json"]):
        for value in (None, True, -1, 1e400, "abc", [], [[], [], []], {}, {"a": "bcd"}):
            try:
                fit = load_changed(members, {key: value}, tmp_path / "fit.inar")
            except ij.InputError:
                continue
            assert len(fit.to_frame()) == 3
            np.testing.assert_array_equal(fit.forecast(1).mean(), right)


def test_numbers_as_names_are_no_damage(members, tmp_path):
    fit = load_changed(members, {"names": [7, 8, 9]}, tmp_path / "fit.inar")
    assert fit.to_frame().series.tolist() == [7, 8, 9]


def test_a_tilde_is_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    fit = ij.load(STORED / "version_1.inar")
    fit.save("~/fit.inar")
    assert (tmp_path / "fit.inar").is_file()
    pd.testing.assert_frame_equal(ij.load(Path("~/fit.inar")).to_frame(), fit.to_frame())


def test_a_newer_format_asks_for_an_upgrade(tmp_path):
    with zipfile.ZipFile(tmp_path / "fit.inar", "w") as archive:
        archive.writestr("fit.json", json.dumps({"format": "inarjax-fit", "version": 5}))
    with pytest.raises(ij.InputError, match=r"format version 5.*upgrade inarjax"):
        ij.load(tmp_path / "fit.inar")


def test_a_saved_fit_given_as_data_is_recognised():
    with pytest.raises(ij.InputError, match="saved fit, not data"):
        ij.fit(STORED / "version_1.inar")
