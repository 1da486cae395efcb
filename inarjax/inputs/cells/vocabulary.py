"""What the name of a column suggests that it holds."""

from __future__ import annotations

import functools
import re
import unicodedata


def _words(*texts: str) -> set[str]:
    return {word for text in texts for word in text.split()}


_TIME_WORDS = {
    "year": "year yr yyyy jahr année annee año ano anio anno jaar år vuosi rok год 年",
    "quarter": "quarter qtr quartal trimestre kwartaal kvartal квартал",
    "month": "month monat mois mes mês mese maand måned månad kuukausi miesiąc месяц 月",
    "week": "week wk kw woche semaine semana settimana uge uke vecka viikko tydzień неделя 週 周",
    "day": "day tag jour día dia giorno dag dzień день 日",
    "hour": "hour hr stunde heure hora",
    "date": "date datum fecha datetime timestamp ds",
    "time": "time t period periode période periodo período zeit index yearmonth yyyymm",
}
_TIME_PARTS = {word: part for part, words in _TIME_WORDS.items() for word in words.split()}
_FISCAL = _words(
    "fiscal fisc fy financial fin accounting academic school crop tax water season retail",
    "geschäfts geschaefts wirtschafts gj saison exercice ejercicio exercício esercizio temporada",
    "boek regnskabs räkenskaps 年度",
)
_FILLERS = _FISCAL | _words(
    "iso epi mmwr calendar kalender melde number num nummer no nr id code of de du start starting",
    "end ending index idx name report epidemiological epidemiologica epidemiológica",
)
# Names such as weekofyear and Kalenderwoche are several of these words.
_PIECES = re.compile("|".join(sorted({*_TIME_PARTS, *_FILLERS} - {"t"}, key=len, reverse=True)))

_ID_WORDS = _words("id code key sku fips zip uid ean upc nbr")
_ID_NAMES = _words("series name item product part store region site station")
_NUMBER_WORDS = _words("no nr num number nummer numero número ref cod codigo código codice plz")
_THINGS = _ID_NAMES | _words(
    "article artikel articulo artículo articolo artigo material produkt produit producto produto",
    "prodotto stock shop filiale magasin tienda loja plant warehouse branch district county",
)
_EVENTS = _words(
    "order invoice receipt transaction ticket document line row record case patient person event",
    "customer client auftrag auftrags bestell bestellung beleg rechnung rechnungs fall kunde",
    "kunden commande facture pedido factura caso ordine",
)
_ATTRIBUTES = _words(
    "age alter âge edad idade età leeftijd price preis prix precio preço prezzo cost population",
    "einwohner lat latitude lon long longitude",
)
_STATISTICS = _words(
    "total totals sum summe gesamt totale totaal min max mean avg average median sd std stdev",
    "share ytd",
)
_VERSIONS = _words(
    "asof version revision rev vintage issue issued release snapshot datenstand stand updated",
    "updatedat lastupdated lastupdate publication published realtimestart",
)
_QUANTITIES = _words(
    "qty quantity units count cases sales sold demand menge anzahl stück quantité quantite qté qte",
    "cantidad unidades quantidade qtd quantità aantal antal ilość количество 数量 casos",
)
_ENDS = {
    "start": _words(
        "start starts starting begin begins beginning commencing from since first von ab beginn",
        "anfang début debut desde inicio início inizio dal van startdate startdatum validfrom",
    ),
    "end": _words(
        "end ends ending ended to until till thru through last finish stop bis ende fin au hasta",
        "fim fine al tot einde enddate enddatum validto",
    ),
}
_OPEN = _words(
    "open opened opening trading tradingday workingday workday businessday geöffnet offen ouvert",
    "abierto aperto aberto",
)
_OUT = re.compile("outofstock|stockout|soldout|unavailable|^oos")
_AVAILABLE = _words(
    "available availability instock stock onhand onshelf verfügbar disponible lieferbar"
)
_DESCRIPTIONS = _words(
    "reason name holiday event description note notes comment comments remark remarks type closure",
    "occasion grund anlass feiertag bemerkung motif motivo raison",
)


def name_key(name: str) -> str:
    """A name without the case, padding and Unicode form that someone typing it may get wrong."""
    return unicodedata.normalize("NFC", name.strip().casefold())


def words_of(name: str) -> list[str]:
    words = re.findall(r"[^\W_]+", name_key(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)))
    return [piece for word in words for piece in _pieces(word)]


def _pieces(word: str) -> list[str]:
    pieces = _PIECES.findall(word)
    if "".join(pieces) == word:
        return pieces
    joined = re.fullmatch(r"(.+?)(id|no|nr|nummer|number|code)", word)
    return list(joined.groups()) if joined and joined[1] in _THINGS | _EVENTS else [word]


@functools.lru_cache(1 << 16)
def time_part(name: str) -> str | None:
    """Which of year, quarter, month, week, day, hour, date or time the name means."""
    words = words_of(name)
    words = [word for word in words if word not in _FILLERS] or words
    parts = [_TIME_PARTS.get(word) for word in words]
    if not parts or None in parts or parts == ["day", "week"]:
        return None
    if parts == ["day", "year"]:
        return "time"
    if parts == ["date", "month"]:
        return "day"
    return next((part for part in parts if part != "year"), "year")


def end_named(name: str) -> str | None:
    """Whether it names the "start" or the "end" of a range, as "valid_from" and "End date" do."""
    words = words_of(name)
    found = [which for which, own in _ENDS.items() if own.intersection([*words, "".join(words)])]
    return found[0] if len(found) == 1 else None


def _state(name: str) -> str:
    return "".join(word for word in words_of(name) if word not in ("is", "was", "store", "shop"))


def is_open_name(name: str) -> bool:
    return _state(name) in _OPEN


def is_available_name(name: str) -> bool:
    return _state(name) in _AVAILABLE


def is_stock_out_name(name: str) -> bool:
    return bool(_OUT.search(_state(name)))


def is_description_name(name: str) -> bool:
    return bool(_DESCRIPTIONS.intersection(words_of(name)))


def is_fiscal(name: str) -> bool:
    """Whether it names a year, or a part of one, that need not start in January."""
    return bool(_FISCAL.intersection(words_of(name)))


def is_id_name(name: str) -> bool:
    words = words_of(name)
    return bool(words) and (words[-1] in _ID_WORDS or " ".join(words) in _ID_NAMES)


def is_number_name(name: str) -> bool:
    """Whether it says that the numbers under it are labels, as "Part no" and "case_id" do."""
    *first, last = words_of(name) or [""]
    numbered = last in _NUMBER_WORDS and bool((_THINGS | _EVENTS).intersection(first))
    return last in _ID_WORDS or numbered


def is_thing_name(name: str) -> bool:
    """Whether it names what a series is usually about, such as an article or a district."""
    return _subject(name) in _THINGS or (is_id_name(name) and not is_event_name(name))


def is_event_name(name: str) -> bool:
    """Whether it names single events or those who take part, such as an order or a patient."""
    return _subject(name) in _EVENTS


def is_version_name(name: str) -> bool:
    """Whether it says which revision a row belongs to, as "as_of" and "issue_date" do."""
    words = [word for word in words_of(name) if word not in _NUMBER_WORDS | {"date", "time", "id"}]
    return "".join(words) in _VERSIONS


def is_attribute_name(name: str) -> bool:
    words = words_of(name)
    return bool(words) and (words[-1] in _ATTRIBUTES or words == ["age", "years"])


def is_statistic_name(name: str) -> bool:
    return bool(_STATISTICS.intersection(words_of(name)))


def is_quantity_name(name: str) -> bool:
    return any(word in _QUANTITIES or word.endswith(("menge", "anzahl")) for word in words_of(name))


def _subject(name: str) -> str:
    words = [word for word in words_of(name) if word not in _NUMBER_WORDS | {"id", "code", "name"}]
    tally = words[:1] in (["anzahl"], ["count"], ["qty"], ["n"], ["of"])  # as in "number of order"
    return words[-1] if words and not tally else ""


def is_unnamed(name: str) -> bool:
    """Blank, or what pandas and R put in place of a blank name."""
    return bool(re.fullmatch(r"|Unnamed: \d+|\.\.\.\d+|__index_level_\d+__", name))
