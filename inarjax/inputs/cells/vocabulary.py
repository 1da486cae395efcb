"""What the name of a column suggests that it holds."""

from __future__ import annotations

import functools
import re
import unicodedata

_TIME_WORDS = {
    "year": "year yr yyyy jahr meldejahr année annee año ano anno jaar isoyear epiyear mmwryear",
    "quarter": "quarter qtr quartal trimestre",
    "month": "month monat mois mes mês mese maand",
    "week": "week wk kw woche meldewoche kalenderwoche semaine semana settimana isoweek epiweek "
    "mmwrweek yearweek yrwk",
    "day": "day tag jour día dia giorno dag",
    "hour": "hour hr stunde heure hora",
    "date": "date datum fecha datetime timestamp ds",
    "time": "time t period periode période periodo zeit index yearmonth yyyymm",
}
_TIME_PARTS = {word: part for part, words in _TIME_WORDS.items() for word in words.split()}
_FILLERS = {"iso", "epi", "mmwr", "calendar", "number", "num", "no", "nr", "id", "code", "of"}
_FILLERS |= {"start", "starting", "end", "ending", "index", "idx", "name", "report", "fiscal"}
_ID_WORDS = {"id", "code", "key", "sku", "fips", "zip", "uid", "ean", "upc", "nbr"}
_ID_NAMES = {"series", "name", "item", "product", "part", "store", "region", "site", "station"}


def name_key(name: str) -> str:
    """A name without the case, padding and Unicode form that someone typing it may get wrong."""
    return unicodedata.normalize("NFC", name.strip().casefold())


def words_of(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())


@functools.lru_cache(1 << 16)
def time_part(name: str) -> str | None:
    """Which of year, quarter, month, week, day, hour, date or time the name means."""
    words = words_of(name)
    words = [word for word in words if word not in _FILLERS] or words
    parts = [_TIME_PARTS.get(word) for word in words]
    if not parts or None in parts:
        return None
    return next((part for part in parts if part != "year"), "year")


def is_id_name(name: str) -> bool:
    words = words_of(name)
    return bool(words) and (words[-1] in _ID_WORDS or " ".join(words) in _ID_NAMES)


def is_unnamed(name: str) -> bool:
    """Blank, or what pandas and R put in place of a blank name."""
    return bool(re.fullmatch(r"|Unnamed: \d+|\.\.\.\d+|__index_level_\d+__", name))
