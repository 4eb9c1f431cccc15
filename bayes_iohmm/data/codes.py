"""The codes of maintenance systems and historians, each with its source. No other code is guessed at."""

import re
from typing import Any

from bayes_iohmm.data.formats.cells import label, name_key
from bayes_iohmm.data.formats.numerals import parse_reading

KINDS = "failure", "replacement", "repair", "ordered", "inspection"
FAILURE, REPLACEMENT, REPAIR, ORDERED, OTHER = KINDS
# Of an order's several statuses, the first here counts. So a deletion flag undoes no work that was done.
CANCELLED, DONE, DELETED, CLOSED, OPEN = STATUSES = "cancelled", "done", "deleted", "closed", "open"
GOOD, BAD = QUALITIES = "good", "bad"

_CODES = {
    "plain words": {
        FAILURE: "failure failed fail breakdown corrective correctivemaintenance emergency",
        REPLACEMENT: "replacement replaced replace preventive",
        REPAIR: "repair repaired",
        ORDERED: "ordered order",
        OTHER: "inspection inspect insp check calibration lubrication cleaning",
        CANCELLED: "cancelled canceled cancel cncl void voided rejected deleted duplicate skipped storniert",
        DONE: "done complete completed finished resolved erledigt abgeschlossen",
        CLOSED: "closed",
        OPEN: "open new draft requested planned scheduled approved released pending onhold inprogress",
        GOOD: "good ok valid",
        BAD: "bad uncertain questionable invalid error fault",
    },
    # ibm.com/support/knowledgecenter/SSLKT6_7.6.0.9/com.ibm.mbs.doc/mbs_common/c_wo_status.html
    "Maximo": {CANCELLED: "can", DONE: "comp close histedit", OPEN: "wappr appr wsch wmatl wpcond inprg"},
    # sinausap.com/2017/02/14/system-status-pada-work-order-di-sap, where CANC is "capacity not checked", and
    # help.sap.com, "Process Notification" and "Checks (PM-WOC-MO)": archiving sets the deletion flag.
    "SAP": {
        CANCELLED: "ncmp",
        DONE: "teco cnf noco",
        DELETED: "dlfl dlt",
        CLOSED: "clsd",
        OPEN: "crtd rel pcnf osno nopr nopo",
    },
    # docs.aveva.com, AF SDK, "AFSystemStateCode Enumeration", and the system states in PI's pidgstat.h
    "PI": {
        BAD: "i/otimeout nodata nosample noresult accessdenied scanoff calcoff calcfailed configure shutdown "
        "ptcreated underrange overrange doubtful intfshut outofserv commfail notconnect"
    },
}
OPC_DA_GOOD = range(192, 220)  # OPC's opc_da.h: the bits 0xC0 are set
_OPC_DA_BAD = range(128)
_IGNITION_BAD = range(256, 781)  # docs.chariot.io/x/LovBDQ. Its others are those of OPC DA.
_OPC_UA_BAD = 2**30  # and above, where one of the two top bits is set: docs.cognite.com, "Status codes"
# Whether a yes under this heading is good: PI Web API's timed values, and WinCC's "Structure of a log file".
QUALITY_FLAGS = {"good": True, "valid": True, "validity": True, "questionable": False}
QUALITY_HEADINGS = ("quality", "qualitycode", "dataintegrity", "status", "statuscode", *QUALITY_FLAGS)
# A flag under one of these headings says that a unit did not fail.
SURVIVAL = re.compile(
    r"(is|right)?(censor(ed|ing)?|cens|suspen(ded|sion)|surviv(ed|or|al)|alive|ok|healthy|running|working)"
)

_MEANINGS = {
    system: {code: meaning for meaning, codes in table.items() for code in codes.split()}
    for system, table in _CODES.items()
}
_ANY_SYSTEM = {code: meaning for meanings in _MEANINGS.values() for code, meaning in meanings.items()}


def kind_of_order(cell: Any) -> str:
    """One of `KINDS`, or empty. Each plant gives codes such as PM01 a meaning of its own."""
    return meaning if (meaning := _ANY_SYSTEM.get(name_key(cell), "")) in KINDS else ""


def statuses_in(cell: Any) -> set[str]:
    """Which of `STATUSES` a cell says. SAP lists all that apply, and people add why they cancelled."""
    words = re.findall(r"\w+", label(cell).lower())
    found = {_ANY_SYSTEM.get(name_key(cell), ""), *(_MEANINGS["SAP"].get(word, "") for word in words)}
    if all(word in _MEANINGS["Maximo"] for word in words):
        found.update(map(_MEANINGS["Maximo"].__getitem__, words))
    if words and _MEANINGS["plain words"].get(words[0]) == CANCELLED:
        found.add(CANCELLED)
    return found.intersection(STATUSES) or ({OPEN} if words[:1] in (["waiting"], ["awaiting"]) else set())


def quality_code(cell: Any) -> float:
    """A quality's number, which may be written in hexadecimal. NaN for a word."""
    return int(cell, 16) if re.fullmatch(r"0[xX][0-9a-fA-F]{1,8}", str(cell)) else parse_reading(cell)[0]


def quality_of(cell: Any, scale: str) -> str:
    """One of `QUALITIES`, or empty. Small numbers need a `scale`: 0 is bad in OPC DA, and good in OPC UA."""
    code = quality_code(cell)
    if code in OPC_DA_GOOD or (scale == "UA" and code == 0) or not label(cell):
        return GOOD
    if abs(code) >= _OPC_UA_BAD or (scale == "DA" and (code in _OPC_DA_BAD or code in _IGNITION_BAD)):
        return BAD
    word = re.sub(r"^(good|bad|uncertain|invalid|error|fault).+", r"\1", name_key(cell))  # BadNoCommunication
    return meaning if (meaning := _ANY_SYSTEM.get(word, "")) in QUALITIES else ""
