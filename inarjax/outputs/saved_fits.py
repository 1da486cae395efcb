"""A fit as one file: a zip of JSON and NumPy arrays, with no pickle. See docs/file-format.md."""

from __future__ import annotations

import json
import os
import tokenize
import zipfile
import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from typing import Any, get_args

import numpy as np

from inarjax import __version__
from inarjax.errors import InputError
from inarjax.estimation.estimates import Estimates
from inarjax.estimation.methods import needs_stationarity, obstacles_to_factor
from inarjax.estimation.presets import PRESETS
from inarjax.estimation.request import COV_TYPES, CRITERIA
from inarjax.estimation.specification import SIMULATED, Specification
from inarjax.families import BUILT_IN, Family, as_family
from inarjax.inputs.regressors import Regressors
from inarjax.joint.factor import Factor, season_of
from inarjax.joint.factor_dynamics import NAMES, Dynamics
from inarjax.models.assembly import as_vary, model_of
from inarjax.models.general import GeneralModel
from inarjax.models.model import LONGEST_LAG, Model, as_lags
from inarjax.models.status import STATUS_NAMES, Status
from inarjax.optimize.moments import METHODS
from inarjax.outputs.archive import read_array, read_bytes
from inarjax.outputs.writing import atomic_path, check_destination
from inarjax.panels.panel import (
    CENSORED,
    EXPOSURE,
    FACTOR,
    UNLEARNED,
    FrameKind,
    Kept,
    Panel,
    compact,
)
from inarjax.panels.timeaxis import TimeAxis
from inarjax.predictors import MOST_LEVELS, Ingarch, Predictor, as_predictor, predictor_for
from inarjax.thinnings import BUILT_IN as OPERATORS
from inarjax.thinnings import Thinning, as_thinning

FORMAT, VERSION = "inarjax-fit", 4
HEADER = "fit.json"
_SINCE_VERSION_1 = {
    "levels": 0,
    "shared": [],
    "pool": False,
    "bias_correction": False,
    "common": {},
}
_SINCE_VERSION_2 = {
    "pauses": False,
    "closed": False,
    "thinning": {"name": "binomial", "built_in": True, "settings": {}, "parameters": []},
}
_OPTIONAL: dict[str, Any] = {
    "preset": None,
    "factor": None,
    "departures": False,
    "skips": False,
    "unavailable": False,
    "kept": {},
    "time_columns": [],
    "vary": {},
    "predictor": None,
    "ma": False,
}
_NUMBERS = ("choice", "params", "cov", "llf", "nobs")
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    LookupError,
    ValueError,
    TypeError,
    RuntimeError,
    ArithmeticError,
    SyntaxError,
    tokenize.TokenError,
)

Path = str | os.PathLike[str]
Own = tuple[
    Sequence[Family], Sequence[Thinning], Sequence[Predictor]
]  # what the user brings of their own


def _plain(value: Any) -> Any:
    """For JSON: NumPy scalars as numbers, and anything else as its text."""
    return value.item() if isinstance(value, np.number | np.bool_) else str(value)


def _describe(part: Family | Thinning | Predictor) -> dict[str, Any]:
    return {
        "name": part.name,
        "built_in": type(part) in (BUILT_IN.get(part.name), OPERATORS.get(part.name), Ingarch),
        "settings": json.loads(json.dumps(vars(part), default=_plain)),
        "parameters": [each.name for each in part.parameters],
    }


def _describe_factor(factor: Factor) -> dict[str, Any]:
    candidates = [
        {name: np.asarray(value).tolist() for name, value in each._asdict().items()}
        for each in factor.candidates
    ]
    series = {"logs": factor.logs.tolist(), "inputs": factor.inputs.tolist()}
    return {**vars(factor), **series, "candidates": candidates}


def _factor(stored: dict[str, Any], length: int, size: int) -> Factor:
    def numbers(values: Any, *shape: int) -> Any:
        array = np.array(values, float)
        if array.shape != shape or not np.isfinite(array).all():
            raise ValueError("its common factor does not agree with the rest")
        return array[()]

    candidates = tuple(
        Dynamics(
            **{name: numbers(each[name]) for name in ("weight", "spread")},
            coefficients=numbers(each["coefficients"], size),
            cov=numbers(each["cov"], size, size),
            shocks=numbers(each["shocks"], max(len(each["shocks"]), 1)),
        )
        for each in stored["candidates"]
    )
    weights = np.array([each.weight for each in candidates])
    if (weights <= 0).any() or abs(weights.sum() - 1) > 1e-9:
        raise ValueError("the weights of its common factor's candidates do not add up to 1")
    others = (float(numbers(stored[name])) for name in ("power", "typical", "passing", "noise"))
    logs, inputs = (numbers(stored[name], length) for name in ("logs", "inputs"))
    return Factor(logs, inputs, candidates, *others)


def _contents(estimates: Estimates) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    spec, panel = estimates.spec, estimates.panel
    arrays = {name: getattr(estimates, name) for name in _NUMBERS}
    ragged = isinstance(panel.values, tuple)
    arrays["values"] = np.concatenate(panel.values) if ragged else np.asarray(panel.values)
    arrays["lengths"] = panel.lengths
    for index, matrix in enumerate(panel.covariates.values()):
        arrays[f"covariate_{index}"] = compact(matrix)
    for index, each in enumerate(panel._kept.values()):
        arrays[f"kept_{index}"] = compact(each.values)
    for name, marks in (("closed", panel._closed), ("unavailable", panel._unavailable)):
        if marks is not None:
            arrays[name] = compact(marks)
    ids: dict[str, Any] = {}
    for index, (name, column) in enumerate(panel.ids.items()):
        ids[name] = column.tolist() if column.dtype == object else None
        if column.dtype != object:
            arrays[f"id_{index}"] = column
    general = GeneralModel.of(spec.models[0])
    header = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": __version__,
        "families": [_describe(model.family) for model in spec.models],
        "thinning": _describe(spec.models[0].thinning),
        "lags": spec.models[0].lags,
        "vary": dict(general.vary),
        "predictor": general.recursion and _describe(general.recursion),
        "ma": general.ma,
        "method": spec.method,
        "cov_type": spec.cov_type,
        "criterion": spec.criterion,
        "fixed": dict(spec.fixed),
        "bias_correction": spec.bias_correction,
        "given": spec.given,
        "levels": spec.models[0].predictor.levels,
        "pauses": spec.models[0].pauses,
        "skips": spec.models[0].skips,
        "closed": "closed" in arrays,
        "unavailable": "unavailable" in arrays,
        "kept": {n: {"labels": k.labels, "listing": k.listing} for n, k in panel._kept.items()},
        "shared": spec.shared,
        "pool": spec.pool,
        "common": {
            name: [None if np.isnan(value) else value for value in values]
            for name, values in estimates.common.items()
        },
        "preset": spec.preset,
        "departures": spec.departures,
        "factor": estimates.factor and _describe_factor(estimates.factor),
        "regressors": asdict(spec.regressors),
        "param_names": spec.names,
        "status": STATUS_NAMES[estimates.status].tolist(),
        "message": estimates.message.tolist(),
        "names": panel.names,
        "ids": ids,
        "time": None if panel.time is None else panel.time.to_dict(),
        "time_columns": panel._time_columns,
        "covariates": list(panel.covariates),
        "problems": panel.problems,
        "single": panel.single,
        "frame_kind": panel.frame_kind,
    }
    return header, arrays


def write_estimates(estimates: Estimates, path: Path) -> None:
    check_destination(path, table=False)
    header, arrays = _contents(estimates)
    with (
        atomic_path(path) as temporary,
        zipfile.ZipFile(temporary, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        archive.writestr(HEADER, json.dumps(header, default=_plain))
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def _is(kind: Any) -> Callable[[Any], bool]:
    return lambda value: isinstance(value, kind)


def _holds(container: Any, is_right: Callable[[Any], bool]) -> Callable[[Any], bool]:
    return lambda value: (
        type(value) is container
        and all(map(is_right, value.values() if container is dict else value))
    )


_texts = _holds(list, _is(str))
# What each key of the header must hold, where using it would not show the damage at once.
_SOUND: dict[str, Callable[[Any], bool]] = {
    "families": lambda value: bool(value) and _holds(list, _is(dict))(value),
    "thinning": _is(dict),
    "vary": _holds(dict, _texts),
    "predictor": _is(dict | None),
    "ma": _is(bool),
    "method": lambda value: value in METHODS,
    "cov_type": lambda value: value in (*COV_TYPES, SIMULATED),
    "criterion": lambda value: value in CRITERIA,
    "fixed": _holds(dict, _is(int | float)),
    "given": _holds(list, lambda lag: isinstance(lag, int) and 1 <= lag <= LONGEST_LAG),
    "regressors": lambda value: isinstance(value, dict) and _texts(value["given"]),
    "levels": lambda value: value in range(MOST_LEVELS + 1),
    "shared": _texts,
    "pool": _is(bool),
    "preset": lambda value: value is None or value in PRESETS,
    "factor": _is(dict | None),
    "departures": _is(bool),
    "pauses": _is(bool),
    "skips": _is(bool),
    "closed": _is(bool),
    "unavailable": _is(bool),
    "kept": _holds(dict, lambda each: _texts(each["labels"]) and _is(bool)(each["listing"])),
    "time_columns": _texts,
    "bias_correction": _is(bool),
    "common": _holds(dict, lambda row: _holds(list, _is(float | None))(row) and len(row) == 3),
    "status": _texts,
    "message": _texts,
    "names": lambda value: value is None or _holds(list, _is(str | int | float))(value),
    "ids": _holds(dict, _is(list | None)),
    "covariates": _texts,
    "problems": _holds(dict, _is(str)),
    "single": _is(bool),
    "frame_kind": lambda value: value in get_args(FrameKind),
}


def _restored(
    stored: dict[str, Any], built_in: Mapping[str, type], own: Sequence[Any], kind: str, how: str
) -> Any:
    """A part of a model: a built-in one, or the one of the user's `own` that matches."""
    if stored["built_in"]:
        return built_in[stored["name"]](**stored["settings"])
    for part in own:
        if _describe(part) == stored:
            return part
    raise InputError(
        f"it uses a {kind} of your own, {stored['name']!r} with the parameters "
        f"{', '.join(stored['parameters']) or 'alpha'} and the settings {stored['settings']}: "
        f"pass that as load(path, {how})"
    )


def _specification(header: dict[str, Any], own: Own) -> Specification:
    regressors = Regressors.from_dict(header["regressors"])
    families = (
        _restored(stored, BUILT_IN, own[0], "family", "families=[...]")
        for stored in header["families"]
    )
    thinning = _restored(header["thinning"], OPERATORS, own[1], "thinning", "thinning=...")
    recursion = header["predictor"] and _restored(
        header["predictor"], {Ingarch.name: Ingarch}, own[2], "predictor", "predictor=..."
    )
    lags, levels = as_lags(header["lags"], or_none=True), int(header["levels"])
    vary = as_vary(header["vary"], regressors.names)
    flags = {key: header[key] for key in ("pauses", "skips")}
    flags["stationary"] = needs_stationarity(
        header["method"], header["pool"], header["bias_correction"]
    )
    if lags and not vary and not recursion and not header["ma"]:  # it may hold what is now refused
        predictor = predictor_for(regressors.names, bool(regressors), levels)
        models = tuple(Model(each, lags, predictor, thinning, **flags) for each in families)
    else:
        terms = regressors.names, regressors.exposure is not None, levels, vary, recursion
        models = tuple(
            model_of(each, lags, thinning, *terms, ma=header["ma"], **flags) for each in families
        )
    keys = "method", "cov_type", "criterion", "fixed", "pool", "bias_correction", "preset"
    settings = {key: header[key] for key in (*keys, "departures")}
    settings |= {"shared": tuple(header["shared"]), "common": header["factor"] is not None}
    return Specification(models, given=tuple(header["given"]), regressors=regressors, **settings)


def _panel(header: dict[str, Any], archive: zipfile.ZipFile) -> Panel:
    count = len(header["status"])
    lengths = read_array(archive, "lengths", "iu", (count,))
    total, longest = sum(lengths.tolist()), int(lengths.max(initial=0))
    values = read_array(archive, "values", "fiub", (count, None), (total,))
    if values.size != total or (lengths < 0).any() or values.shape[-1] < longest:
        raise ValueError("the counts do not match their lengths")

    def matrix(name: str, kinds: str, periods: int | None = None) -> np.ndarray:
        stored = read_array(archive, name, kinds, (count, periods), (1, periods))
        return np.broadcast_to(stored, (count, stored.shape[1]))

    covariates = (matrix(f"covariate_{i}", "fiub") for i in range(len(header["covariates"])))
    kept = {
        name: Kept(longest, matrix(f"kept_{i}", "fb"), tuple(each["labels"]), each["listing"])
        for i, (name, each) in enumerate(header["kept"].items())
    }
    for each in kept.values():
        codes = compact(each.values)
        known = np.isin(codes, range(len(each.labels))) | np.isnan(codes)
        if not each.values.shape[1] or (each.labels and not known.all()):
            raise ValueError("its later covariates do not agree with their categories")
    return Panel(
        values=values if values.ndim == 2 else tuple(np.split(values, np.cumsum(lengths)[:-1])),
        names=None if header["names"] is None else tuple(header["names"]),
        ids={
            name: read_array(archive, f"id_{index}", "biufcmMSU", (count,))
            if listed is None
            else np.fromiter(listed, object)
            for index, (name, listed) in enumerate(header["ids"].items())
        },
        time=None if header["time"] is None else TimeAxis.from_dict(header["time"]),
        covariates=dict(zip(header["covariates"], covariates, strict=True)),
        problems={int(row): text for row, text in header["problems"].items()},
        single=header["single"],
        frame_kind=header["frame_kind"],
        _closed=matrix("closed", "b", longest) if header["closed"] else None,
        _unavailable=matrix("unavailable", "b") if header["unavailable"] else None,
        _kept=kept,
        _time_columns=tuple(header["time_columns"]),
    )


def _check_consistent(estimates: Estimates, header: dict[str, Any]) -> None:
    spec, panel = estimates.spec, estimates.panel
    count, longest = panel.shape
    columns = [
        estimates.message,
        *panel.ids.values(),
        panel if panel.names is None else panel.names,
    ]
    needed = {*spec.regressors.names, *([EXPOSURE] if spec.regressors.exposure else [])}
    fitted = any(True for _ in estimates.groups())
    needed |= {FACTOR} if spec.common else set()
    if not (
        list(spec.names) == header["param_names"]
        and {*spec.fixed, *spec.shared, *estimates.common} <= set(spec.names)
        and all(len(each) == count for each in columns)
        and all(0 <= row < count for row in panel.problems)
        and (count == 1 or not panel.single)
        and (panel.time is None or not count or len(panel.time) == longest)
        and np.isin(estimates.choice, range(len(spec.models))).all()
        and needed == set(panel.covariates) - {UNLEARNED, CENSORED}
        and (not spec.departures or (spec.pool and (bool(estimates.common) or not fitted)))
        and not (spec.common and obstacles_to_factor(spec))
        and all(matrix.shape[1] >= longest for matrix in panel.covariates.values())
    ):
        raise ValueError("its parts do not agree in size")
    for model, _, params in estimates.groups(np.flatnonzero(estimates.status == Status.OK)):
        if not (inside := model.admits(params)).all():
            raise ValueError(model.complaint(params[:, inside.argmin()]))


def _read(archive: zipfile.ZipFile, own: Own) -> Estimates:
    header = json.loads(read_bytes(archive, HEADER))
    if header["format"] != FORMAT:
        raise ValueError("it has another format")
    if header["version"] > VERSION:
        raise InputError(
            f"it has format version {header['version']}, and inarjax {__version__} reads up to "
            f"version {VERSION}: upgrade inarjax"
        )
    header = _OPTIONAL | header
    if header["version"] <= 2:
        header |= _SINCE_VERSION_2
    if header["version"] == 1:
        header |= _SINCE_VERSION_1
        plain = header["lags"] == [1] and not header["covariates"]
        if header["cov_type"] == "expected" and not plain:  # only that model's was summed then
            header["cov_type"] = SIMULATED
    if unsound := [key for key, is_sound in _SOUND.items() if not is_sound(header[key])]:
        raise ValueError(f"{unsound[0]} cannot be {header[unsound[0]]!r:.60}")
    spec, codes = _specification(header, own), {name: i for i, name in enumerate(STATUS_NAMES)}
    count, size = len(header["status"]), len(spec.names)
    estimates = Estimates(
        spec,
        _panel(header, archive),
        choice=read_array(archive, "choice", "iu", (count,)),
        params=read_array(archive, "params", "f", (count, size)),
        cov=read_array(archive, "cov", "f", (count, size, size)),
        llf=read_array(archive, "llf", "f", (count,)),
        nobs=read_array(archive, "nobs", "iu", (count,)),
        status=np.array([codes[name] for name in header["status"]], np.int8),
        message=np.array(header["message"], object),
        common={
            name: tuple(np.array(row, float).tolist()) for name, row in header["common"].items()
        },
    )
    _check_consistent(estimates, header)
    if spec.common:
        terms = len(NAMES) + len(season_of(spec.regressors, estimates.panel.time, 1).bands)
        factor = _factor(header["factor"], estimates.panel.shape[1], terms)
        estimates = estimates.with_factor(factor)
    return estimates


def is_saved_fit(path: Path) -> bool:
    """By its start, so that a truncated one is still reported as a damaged fit."""
    path = os.path.expanduser(path)
    if not os.path.isfile(path) or not os.access(path, os.R_OK):
        return False
    with open(path, "rb") as file:
        start = file.read(30 + len(HEADER))
    return start.startswith(b"PK") and start.endswith(HEADER.encode())


def read_estimates(
    path: Path,
    families: Sequence[Family] = (),
    thinning: Thinning | None = None,
    predictor: Predictor | None = None,
) -> Estimates:
    try:
        own = (
            [*map(as_family, families)],
            [] if thinning is None else [as_thinning(thinning)],
            [*filter(None, [as_predictor(predictor)])],
        )
        with zipfile.ZipFile(os.path.expanduser(path)) as archive:
            return _read(archive, own)
    except (InputError, OSError) as error:
        reason = getattr(error, "strerror", None) or error
    except _DAMAGE as error:
        reason = f"it is damaged, or not a saved inarjax fit ({error})"
    raise InputError(f"Cannot load {os.fspath(path)}: {reason}")
