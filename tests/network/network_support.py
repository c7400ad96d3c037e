"""A small network's file, with keys that follow from the parties' ids."""

import hashlib

from cordp.network import studies
from cordp.network.file import NetworkFile
from cordp.network.request import Request
from cordp_common.masking.identity import Identity

SITES = ("east", "north", "south")
COLUMNS = {
    "age": {"range": [18, 100], "missing": [999]},
    "sex": {"categories": ["F", "M"], "missing": ["U"]},
    "arm": {"categories": ["a", "b"]},
    "died": {"categories": [0, 1]},
    "days": {"range": [0, 1000]},
    "admitted": {"type": "date"},
}
MEANS = {"epsilon": 1.0, "columns": {"age": {}}}
MODEL = {
    "epsilon": 1.0,
    "stages": 4,
    "regression": [{"family": "logistic", "outcome": "died", "predictors": ["age", "sex"]}],
}
NEVER = 4_000_000_000


def identity(name):
    return Identity(hashlib.sha256(name.encode()).digest())


def lines(*names):
    return [identity(name).member_line(name) for name in names]


def document(**changes):
    """The keys of a network file. A change to None leaves that key out."""
    keys = {
        "version": 1,
        "name": "heart",
        "hub": "127.0.0.1:50051",
        "max_rows": 2000,
        "sites": lines(*SITES),
        "trustees": lines(*SITES),
        "analysts": lines("ana", "bob"),
        "columns": COLUMNS,
    }
    return {key: value for key, value in (keys | changes).items() if value is not None}


def network_file(**changes):
    return NetworkFile.parse(document(**changes))


def request(network, study=MEANS, analyst="ana", expires=NEVER, **settings):
    study = studies.complete(network, study)
    return Request.sign(network, analyst, identity(analyst), study, expires=expires, **settings)
