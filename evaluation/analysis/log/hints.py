"""What a column's name suggests.

The checks judge a column by what it holds. Its name only breaks a tie that the content leaves, and
never hides it from a check. Each function takes a name as the log spells it.
"""

from __future__ import annotations

import re

from cpet_gym.files.labels import folded

_START = (
    "assign|randomi|enrol|sign ?up|start|entry|expos|experiment|test|trial|calendar|iso|ramp|"
    "creat|join|sent|first ?(seen|expos)|event"
)
_WHEN = (
    "period|batch|week|day|date|month|quarter|year|wave|cohort|phase|stage|round|timestamp|dt|ds|"
    "woche|kw|tag|datum|monat|semaine|jour|mois|semana|d[ií]a|fecha|mes|settimana|giorno"
)
_WHERE = (
    "stratum|strata|block|site|region|country|state|city|district|ward|school|centre|center|clinic|"
    "lottery|market|store|platform|segment"
)
_PERIOD = re.compile(rf"(({_START})\w* )?({_WHEN}) ?(id|no|num|number|name|code|index|start|\d+)?")
_PLACE = re.compile(rf"(({_START})\w* )?({_WHERE}) ?(id|no|num|number|name|code|index|\d+)?")
_DAY = re.compile(rf"(({_START})\w* )?day")
_CLOCK = re.compile(rf"(({_START})\w* ?)?(time|(?P<hour>hour|hr))( of day)?( utc)?")
_MOMENT = re.compile(
    r"(ed ?(at|on)?|\bat|\bts|time|timestamp|epoch|unix|date|exposure|seen)"
    r"( ?(ms|s|utc|millis|micros))?$"
)
_LATER = re.compile(
    r"purchas|paid|pay|order|cancel|churn|conver|renew|upgrad|updat|last|\bend|"
    r"letzt|kauf|derni[eè]r|achat|[uú]ltim|compra"
)

_PERSON = (
    "user|customer|client|member|account|visitor|subject|participant|respondent|person|patient|"
    "student|subscriber|player|household|device|anonymous|distinct|unit|buyer|shopper|cust|guest|"
    "cookie|e-?mail( ?address)?|login|user ?name"
)
_VEILED = "(pseudo|anon|anonymous|hashed|external|unique|full|end)"
_ID = re.compile(
    rf"u?u?id|user|({_VEILED} ?)?({_PERSON}) ?({_VEILED} ?)?(id|uuid|key|no|number|hash)"
)
_CODE = re.compile(r"(id|no|num|number|code|key)$")

_FREQUENCY = re.compile(
    r"(month|year|quarter|week)ly|annu[ae]l\w*|anual|mensu[ae]l\w*|mensile|monatlich|j[aä]hrlich"
)

_UPTAKE = re.compile(r"treat|uptake|\btook\b|\btaken\b|complie|\breceived\b")

_HARM_STARTS = (
    # English
    "churn|cancel|unsub|opt(ed)? ?out|uninstall|refund|chargeback|complain|bounce|abandon|"
    "attrition|drop(ped)? ?out|lapse|default|delinquen|overdue|fraud|error|crash|fail|defect|"
    "incident|accident|latency|delay|wait|load(ing)? ?time|downtime|cost(?!um)|loss|lost|"
    "no ?show|absen[ct]|death|died|dead$|mortal|readmi|relaps|infect|hospitali[sz]|pain(?!t)|"
    "adverse|recidiv|arrest|unemploy|left$|quit|exited|terminat|"
    # German, Dutch and the Nordic languages
    "(ge)?k(ü|ue?)ndig|abwander|abgewandert|abmeld|abgemeldet|storn|abbr[uü]ch|abgebrochen|"
    "beschwerd|retoure|fehler|kosten|wartezeit|verlust|opzeg|opgezegd|klacht|upps[aä]g|"
    # French, Spanish, Portuguese and Italian
    "r[ée]sili|d[ée]sabonn|annul|anula|rembours|plainte|erreur|co[uû]ts?$|bajas?$|deserci|queja|"
    "reclam|reembols|evas[aã]o|abbandon|disdett|rimbors|"
    # Polish and Russian
    "rezygn|отток|отказ|отмен|отпис"
)
_HARM = re.compile(rf"(?<![^\W\d_])({_HARM_STARTS})|解約|退会|離脱|流失|退订|이탈|해지")


def is_period(name: str) -> bool:
    """Whether it is named like the time of an assignment: `week`, `signup_date`."""
    return _PERIOD.fullmatch(folded(name)) is not None


def is_place(name: str) -> bool:
    """Whether it is named like a stratum: `region`, `school_id`."""
    return _PLACE.fullmatch(folded(name)) is not None


def is_start(name: str) -> bool:
    """Whether a column of times is named like that of a user's arrival: `assigned_at`."""
    return is_period(name) or re.match(_START, folded(name)) is not None


def is_later(name: str) -> bool:
    """Whether a column of times is named like that of a later event: `last_seen`."""
    return _LATER.search(folded(name)) is not None


def is_day(name: str) -> bool:
    """Whether it is named like a day."""
    return _DAY.fullmatch(folded(name)) is not None


def is_clock(name: str) -> bool:
    """Whether it is named like a time of day, or an hour."""
    return _CLOCK.fullmatch(folded(name)) is not None


def is_hour(name: str) -> bool:
    """Whether it is named like an hour, which a bare number then is."""
    found = _CLOCK.fullmatch(folded(name))
    return found is not None and found["hour"] is not None


def is_moment(name: str) -> bool:
    """Whether it is named like a time, which a large number then is."""
    return _MOMENT.search(folded(name)) is not None


def is_id(name: str) -> bool:
    """Whether it is named like a user's id: `user_id`, `member_no`."""
    return _ID.fullmatch(folded(name)) is not None


def is_person(name: str) -> bool:
    """Whether it is named like a user, or a kind of user: `customer`."""
    return re.fullmatch(_PERSON, folded(name)) is not None


def is_code(name: str) -> bool:
    """Whether it is named like any id, which a large number then is."""
    return _CODE.search(folded(name)) is not None


def is_uptake(name: str) -> bool:
    """Whether it is named like what a user took."""
    return _UPTAKE.search(folded(name)) is not None


def is_frequency(text: str) -> bool:
    """Whether a label says how often users pay: `monthly`. A period's label says when they came."""
    return _FREQUENCY.fullmatch(folded(text)) is not None


def is_yes(text: str) -> bool:
    """Whether a label only affirms what its column is named for."""
    return folded(text) in ("1", "y", "yes", "t", "true", "ja", "oui", "si", "sí", "sim", "да")


def is_harm(name: str) -> bool:
    """Whether an outcome is named like something of which less is better.

    >>> [is_harm(name) for name in ("churned", "isCancelled", "Kündigung", "revenue", "costume")]
    [True, True, True, False, False]
    """
    in_words = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    return _HARM.search(folded(in_words)) is not None
