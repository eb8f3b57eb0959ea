"""The words that the readers know, in English, Portuguese, Spanish, French and German.

A word is a hint and never a proof, since a plant may be called Total and a river Max. These lists are not meant to
grow: where a file does not settle a question, the user does, through `Choices`.
"""

from __future__ import annotations

import re
from functools import lru_cache

from jaxsddp.names import key

# What a person types for "nothing here", and with it what a program leaves where it failed.
BLANK = frozenset(
    {"", "-", "--", "---", "\u2013", "\u2014", "na", "n/a", "n.a.", "n.a", "n/d", "n.d.", "s/d", "s/o", "k.a."}
    | {"none", "null", "not applicable", "no aplica", "não se aplica", "néant", "entfällt"}
)
MISSING = BLANK | {"nan", "#n/a", "#n/d", "#nv"}

# The usual titles of the columns of a series.
DATE = ("date", "data", "fecha", "datum", "period", "time", "timestamp", "year-month")
YEAR = ("year", "ano", "annee", "jahr")
MONTH = ("month", "mes", "mois", "monat")
WEEK = ("week", "semana", "semaine", "woche")
DAY = ("day", "dia", "jour", "tag")
SITE = ("site", "plant", "reservoir", "station", "region", "subsystem", "name", "posto", "usina", "subsistema")
VALUE = ("inflow", "flow", "value", "vazao", "caudal", "ena", "valor")

COMMENT = re.compile(r"#([ #]|$)")
NOTE = re.compile(
    r"(?i)#([ #]|$)|[*†¹²³]+ ?\w|\(\W?\w?\) "
    r"|(sources?|fontes?|fuentes?|quellen?|notes?|notas?|obs\.?|remar(k|que)s?|hinweis|anmerkung(en)?) ?(:|$)"
)
TOTAL = re.compile("(sub|sous|grand)?tot(al|als|ais|ales|aux)|sum|soma|suma|somme|(gesamt|zwischen)?summe|(ins)?gesamt")
STATISTIC = re.compile(
    f"{TOTAL.pattern}|mean|average|avg|med|medi[ao]s?|mlt|promedio|moyenne|mittel(wert)?|durchschnitt|median[ae]?"
    "|(min|max)(imum|im[ao]s?)?|std|stdev|sd|deviation|desvio|desviacion|ecart|standardabweichung|ann?u[ae]l|yearly"
)
_MONTH_NAMES = (
    "january february march april may june july august september october november december",
    "janeiro fevereiro marco abril maio junho julho agosto setembro outubro novembro dezembro",
    "enero febrero marzo abril mayo junio julio agosto septiembre octubre noviembre diciembre",
    "janvier fevrier mars avril mai juin juillet aout septembre octobre novembre decembre",
    "januar februar marz april mai juni juli august september oktober november dezember",
)


@lru_cache(maxsize=2**14)
def words_of(text: str) -> tuple[str, ...]:
    """The runs of letters in a text, without case or accents."""
    return tuple(key(word) for word in re.findall(r"[^\W\d_]+", text))


def mentions(text: str, word: re.Pattern[str]) -> bool:
    return any(map(word.fullmatch, words_of(text)))


@lru_cache(maxsize=1024)
def parse_month(text: str) -> int | None:
    """0 to 11 from a month's name or its first three letters or more."""
    start = key(text).rstrip(".")
    found = {month for names in _MONTH_NAMES for month, name in enumerate(names.split()) if name.startswith(start)}
    return found.pop() if len(start) >= 3 and len(found) == 1 else None
