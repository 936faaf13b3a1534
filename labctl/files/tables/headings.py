"""What a heading means, in its usual spellings."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Literal, NamedTuple

ABOUT_DETECTOR = ("pixels", "dark_probability", "mu_uncertainty", "simulated", "detector")
"""Columns of a counts table that hold one value for the whole table."""
ONE_FOR_ALL = ("mu", "pulses", "mu_scatter", *ABOUT_DETECTOR)
"""Beside arrays, a single value of one of these holds for every row."""
WARNING = "warning:"
"""Begins the heading of a column that carries a warning; its code follows."""

_MU = "(mu|meanphoton(number|no|s)?|(average|avg)photon(number|s)?|nbar|nmean|meann|alpha2)"
_ROLES = {
    "mu": rf"(measured)?{_MU}{{1,2}}(measured)?(perpulse)?|photonsperpulse",
    "mu_sigma": rf"{_MU}(sigma|std|sd|err|error)|(sigma|std|sd|err|error|d|delta){_MU}",
    "pulses": r"(n|num|no|numberof|total)?(pulse|trigger|trial|shot|sync)s?(counts?)?|n?total",
    "mu_scatter": "muscatter",
    "mu_uncertainty": "muuncertainty",
    "dark_probability": "darkprob(ability)?",
    "pixels": "n?pixels",
    "simulated": "simulated",
    "detector": "detector",
    "label": "label|state|name",
    "click_number": "n|k|(n|numberof)?clicks?(number)?",
    "index": r"|index|idx|i|id|no|nr|row|point|unnamed\d+",
}
_SPELT = {"μ": "mu", "σ": "sigma", "δ": "d", "α": "alpha", "n\u0304": "nbar"}
_SPELT |= {"<n>": "nbar", "⟨n⟩": "nbar", "≥": "atleast", ">=": "atleast", ">": "above"}
_WORDS = ("zero", "one", "two", "three", "four", "five", "six", "seven", "eight")
_THING = "(?:click|photon|pixel|fold|count)s?"
_LEVEL = re.compile(
    rf"(?P<before>[a-z]*?)(?P<level>\d{{1,6}})(?:{_THING})?(?P<more>ormore)?(?:{_THING})?"
)
_BEFORE_LEVEL = re.compile(
    rf"(?:n|c|k|p|prob|probability|ch|channel|th|threshold|n?{_THING})?(?P<how>exactly|atleast)?"
)
_BRACKETED = re.compile(r"[(\[{]([^()\[\]{}]*)[)\]}]")
# A trigger level, a channel or a setting: `0.020`, `25 mV`, `ch 2`, `att=30`. 1000 may be a scale.
_LABEL = re.compile(
    r"(?!10{2,}$)[-+−]?(\d*[.,]\d+|\d{3,}|\d+([.,]\d+)? ?([mμu]?v|db|k|nm))|-\d+|[b-d]"
    r"|(ch(an(nel)?)?|in(put)?|det(ector)?|pixel|px|wire)[ _.#]*(\d+|[a-d])([-, ]+(ch ?)?\d+)?"
    r"|(th(r(esh(old)?)?)?|trig(ger)?|level)(?![a-z]).*\d.*|(?![nk] ?=)[a-z_ ]+[=:] ?[-+−]?\d[^s]*"
)
# Words that say what the numbers are. Brackets without any of them only tell curves apart.
_UNIT_WORD = re.compile(
    r"[fpnuμmkgtc]?(s|sec|a|v|w|hz|cps|cpm|c|cts|counts?|ohms?|ω|j|m|k|ev|vs|wb|db[mv]?|ph|h)"
    r"|(femto|pico|nano|micro|milli|kilo|mega|giga)\w*|(sec(ond)?|min(ute)?|h(ou)?r|day|volt|watt"
    r"|amp(ere)?|hertz|kelvin|deg(ree)?|rad|bin|channel|sample|tick|step|cycle|lsb|ad[cu]|dac|unit"
    r"|photon|pulse|click|event|gate|shot|hundred|thousand|million|fraction|ratio|rate|sigma)s?"
    r"|(arb|norm|rel|log|cumul|prob|percent|scale|err|uncert)\w*|au|ppm|per|least|std|sd|ln"
)
_CHANNEL_COLUMN = re.compile(r"(ch|chn|chan|channel|board|det|detector)(no|nr|number|id)?")

SCALES = {
    "bias": {"a": 1e6, "ma": 1e3, "ua": 1.0, "na": 1e-3},
    "time": {"s": 1e12, "ms": 1e9, "us": 1e6, "ns": 1e3, "ps": 1.0, "fs": 1e-3},
    "rate": {"cps": 1.0, "hz": 1.0, "kcps": 1e3, "khz": 1e3, "mcps": 1e6, "mhz": 1e6},
}
"""Factors to µA, ps and counts a second."""
_SYMBOLS = {
    r"\b(?:micro|mu(?= ?(?:a|s)\b))": "u",
    r"\b(?=milli|nano|pico|femto|kilo|mega)(\w)(?:illi|ano|ico|emto|ilo|ega)": r"\1",
    r"\b([munpf]?)amp(?:ere)?s?\b": r"\1a",
    r"\b([munpf]?)sec(?:ond)?s?\b": r"\1s",
    r"\b([munpfk]) (a|s|v|hz|cps)\b": r"\1\2",
}
_QUANTITIES = {
    "dark": r"dark|\bdcr\b|background",
    "bias": r"bias|\bcur(r|rent)?\b|^i ?b?( [mun]?a)?$",
    "time": r"time(?! ?stamp)|delay|interval|\bbins?\b|^x axis|^(d?t|tau|τ)( [munpf]?s)?$",
    "rate": r"count|rate|no of photons|\b[km]?(cps|hz)\b|\bpcr\b|\bcts\b",
}


class Level(NamedTuple):
    """A column of pulses that gave `clicks` clicks. `kind` is what its heading alone says."""

    clicks: int
    kind: Literal["exact", "cumulative", "c", "open"]


def _fold(heading: str) -> str:
    return unicodedata.normalize("NFKC", heading).casefold().strip()


def unlabelled(heading: str) -> str:
    """Without the brackets that only tell one curve from another."""
    heading = heading.translate(str.maketrans("（）［］", "()[]"))
    return _BRACKETED.sub(lambda m: "" if _LABEL.fullmatch(_fold(m[1])) else m[0], heading).strip()


def bracketed(heading: str) -> str:
    """The unit of `time [ns]`, if there is one. The number of `P(2)` is none."""
    found = [str(text).strip() for text in _BRACKETED.findall(_fold(unlabelled(heading)))]
    found = [text for text in found if not _is_only_words(text)]
    return found[-1] if found and not re.fullmatch(r"[nk ≥>=]*\d+\+?", found[-1]) else ""


def _is_only_words(text: str) -> bool:
    """Whether it is no unit of any kind: `laser on`, `run 2`, `wire A`."""
    found = re.findall(r"[^\W\d_]+", text)
    long_words = [word for word in found if len(word) > 1]
    if not long_words or re.search(r"[%°^?\ufffd]|\d ?[sh]\b|/ ?s\b|\d ?e[-+]?\d", text):
        return False
    return not any(map(_UNIT_WORD.fullmatch, long_words))


def names_channels(heading: str) -> bool:
    """Whether the column would say which detector each row is from."""
    return bool(_CHANNEL_COLUMN.fullmatch(_key(heading)))


def _key(heading: str) -> str:
    text = _fold(unlabelled(heading))
    text = _BRACKETED.sub(lambda m: "" if bracketed(m[0]) or _is_only_words(m[1]) else m[0], text)
    text = re.sub(r"(?<=\d)\+", "ormore", re.sub(r"\([nk] ?(?=[=≥>])", "(", text))
    for sign, word in _SPELT.items():
        text = text.replace(sign, word)
    return re.sub(r"[\W_]", "", text)


def role(heading: str) -> str | None:
    """What a column of a counts table is, if not one of clicks."""
    key = _key(heading)
    return next((name for name, pattern in _ROLES.items() if re.fullmatch(pattern, key)), None)


def level(heading: str) -> Level | None:
    if not heading or re.search(r"\d\W+\d|^-", unlabelled(heading)):  # 0.5 and 1-2 are not 5 and 12
        return None
    key = re.sub("^no(?=click)", "0", _key(heading))
    for number, word in enumerate(_WORDS):
        key = re.sub(f"{word}(?=click|photon|ormore)", str(number), key)
    found = _LEVEL.fullmatch(key)
    before = found and _BEFORE_LEVEL.fullmatch(found["before"])
    if not (found and before):
        return None
    clicks = int(found["level"])
    if found["more"] or before["how"] == "atleast":
        return Level(clicks, "cumulative")
    if before["how"]:
        return Level(clicks, "exact")
    return Level(clicks, "c" if found["before"] == "c" else "open")


def holds_exact_clicks(name: str, beside: Iterable[str]) -> bool:
    """Whether a matrix of this name, among those others, begins with the pulses with no click."""
    with_mu = any(role(other) == "mu" for other in beside)
    return role(name) == "click_number" or (with_mu and _key(name) in ("counts", "p"))


def words(heading: str) -> list[str]:
    """Lower-case words and numbers, with each unit as its symbol: `micro amps` is `ua`."""
    # The prefix in `BiasmA` belongs to the unit.
    spaced = re.sub(r"(?i)(bias|current|rate|counts)(?=[mnuµμ]a\b|k(hz|cps))", r"\1 ", heading)
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", spaced)
    text = " ".join(re.findall(r"[^\W\d_]+|\d+", _fold(spaced).replace("μ", "u")))
    for pattern, symbol in _SYMBOLS.items():
        text = re.sub(pattern, symbol, text)
    return text.split()


def quantity(heading: str) -> str | None:
    """What a column of a curve is: `dark`, `bias`, `time` or `rate`."""
    text = re.sub(r"\b(per|in|each) (time )?bin\b", "", " ".join(words(unlabelled(heading))))
    return next((name for name, pattern in _QUANTITIES.items() if re.search(pattern, text)), None)


def is_known(heading: str) -> bool:
    """Whether the text looks like a heading of any table that labctl reads."""
    if len(heading) > 100 or not re.search(r"[^\d\s.,+-]", heading):
        return False
    return bool(role(heading) not in (None, "index") or level(heading) or quantity(heading))
