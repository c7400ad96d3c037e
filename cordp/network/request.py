"""An analyst's signed request, which is all that can make a site spend, and its checks."""

import hashlib
import json
import math
import os
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import cached_property
from typing import Any, Self

from cordp.inputs.names import quoted, suggestion
from cordp.network import studies
from cordp.network.file import MAX_PARTIES, NetworkFile, canonical_json
from cordp.study import Study
from cordp_common.errors import ConfigError, PrivacyError
from cordp_common.limits import id_fault, whole
from cordp_common.masking.identity import Identity
from cordp_common.planning.plan import Plan
from cordp_common.transport.messages import Terms
from cordp_common.transport.rpc import hub_pb2

VERSION = 1
MAX_BYTES = 1024 * 1024 - 4096  # so that it fits one message
MAX_WAIT = 30 * 86400.0  # for approvals, in seconds

_LABEL = b"cordp/v5/request"
_ID = re.compile("[0-9a-f]{16}")
_LAST_MOMENT = 253402300799  # the end of the year 9999
_TYPES = {
    **dict.fromkeys(("version", "min_sites", "expires"), int),
    **dict.fromkeys(("id", "network", "analyst", "study"), str),
    "sites": list,
}
# A session's plan may differ from the request's own in its noise alone, which a site checks.
_FIXED = (
    *("clients", "min_responders", "trustees", "max_colluders", "rounds", "random_placement"),
    *("rows", "max_participations", "expected_dropout_rate"),
)


def is_id(text: str) -> bool:
    """Whether this can be a request's id, and so is safe in a path or a page."""
    return _ID.fullmatch(text) is not None


@dataclass(frozen=True, kw_only=True)
class Request:
    """A request that an analyst of `network` has signed, for a study that keeps its rules."""

    network: NetworkFile = field(repr=False)
    id: str
    analyst: str
    study: Study
    sites: tuple[str, ...]
    min_sites: int
    expires: int
    """The last moment to start, in seconds since 1970."""
    signed: hub_pb2.SignedRequest = field(repr=False)

    @classmethod
    def sign(
        cls,
        network: NetworkFile,
        analyst: str,
        identity: Identity,
        study: Study,
        *,
        expires: float,
        sites: Iterable[str] | None = None,
        min_sites: int | None = None,
        request_id: str | None = None,
    ) -> Self:
        """By default it is for all the sites, and needs them all. Raises ConfigError."""
        network.check_own(analyst, identity, "analyst")
        studies.check(network, study)
        chosen, least = choose_sites(network, sites, min_sites)
        body = canonical_json(
            {
                "version": VERSION,
                "id": request_id or os.urandom(8).hex(),
                "network": network.digest.hex(),
                "analyst": analyst,
                "study": study.canonical,
                "sites": chosen,
                "min_sites": least,
                "expires": math.ceil(expires),
            }
        )
        if len(body) > MAX_BYTES:
            raise ConfigError(
                f"the request has {len(body):,} bytes, and the limit is {MAX_BYTES:,}"
            )
        signed = hub_pb2.SignedRequest(body=body, signature=identity.sign(_LABEL + body))
        return cls._of(network, json.loads(body), study, signed)

    @classmethod
    def verify(cls, network: NetworkFile, signed: hub_pb2.SignedRequest) -> Self:
        """Checks a request against this party's own file, but not the time. Raises PrivacyError."""
        body = _parse(signed.body)
        analyst = body["analyst"]
        if analyst not in network.analysts:
            raise PrivacyError(f"this network file does not list the analyst {quoted(analyst)}")
        if not network.analysts.has_signed(analyst, _LABEL + signed.body, signed.signature):
            raise PrivacyError(
                f"the request is not as {quoted(analyst)} signed it: it was altered, or this "
                "network file has another key for that analyst"
            )
        if body["network"] != network.digest.hex():
            raise PrivacyError(
                "the request is for a network with another name, trustees, max_colluders, person "
                "or columns; compare the fingerprints that `cordp network` prints"
            )
        try:
            study = Study.from_canonical(body["study"])
            studies.check(network, study)
        except ConfigError as error:
            raise PrivacyError(f"the request's study is not valid here: {error}") from None
        if study.canonical != body["study"]:
            raise PrivacyError("the request's study is not in its canonical form; upgrade cordp")
        return cls._of(network, body, study, signed)

    @classmethod
    def _of(
        cls, network: NetworkFile, body: dict[str, Any], study: Study, signed: hub_pb2.SignedRequest
    ) -> Self:
        as_given = {key: body[key] for key in ("id", "analyst", "min_sites", "expires")}
        sites = tuple(body["sites"])
        return cls(network=network, study=study, sites=sites, signed=signed, **as_given)

    @property
    def digest(self) -> bytes:
        """Of the signed bytes. A node binds an id, and its approval, to the first that it sees."""
        return hashlib.sha256(self.signed.body).digest()

    @cached_property
    def question(self) -> bytes:
        """The same for two requests in which one analyst asks the same sites the same."""
        asked = [self.network.digest.hex(), self.analyst, self.study.canonical, self.sites]
        return hashlib.sha256(canonical_json([*asked, self.min_sites])).digest()

    def plan(self) -> Plan:
        """The plan that an honest hub runs it with. Raises ConfigError if there is none."""
        return plan_for(self.network, self.study, len(self.sites), self.min_sites)

    def check_fresh(self, now: float) -> None:
        """Raises PrivacyError if it is too late to start. A study that has started may go on."""
        if now > self.expires:
            moment = datetime.fromtimestamp(self.expires, UTC)
            raise PrivacyError(
                f"the request expired at {moment:%Y-%m-%d %H:%M:%S} UTC; ask again, and check the "
                "clocks if that is still to come"
            )

    def check_terms(self, terms: Terms) -> None:
        """Raises PrivacyError unless a session is for just this request.

        It leaves the plan's noise to `Limits.verify`, as in any session.
        """
        if terms.study != self.study.canonical or terms.columns or terms.live:
            raise PrivacyError("the hub's session is not for the study that was requested")
        self.study.check_plan(terms.plan)
        try:
            own = self.plan()
        except ConfigError as error:
            raise PrivacyError(f"the request has no plan: {error}") from None
        for name in _FIXED:
            if (theirs := getattr(terms.plan, name)) != (ours := getattr(own, name)):
                raise PrivacyError(
                    f"the hub's plan is not the request's: its {name} is {theirs}, not {ours}"
                )


def plan_for(
    network: NetworkFile, study: Study, sites: int, min_sites: int, rows: int | None = None
) -> Plan:
    """`rows` is a guess, which only a forecast has."""
    return study.plan(
        rows=rows,
        clients=sites,
        min_responders=min_sites,
        trustees=len(network.trustees),
        max_colluders=network.max_colluders,
    )


def choose_sites(
    network: NetworkFile, sites: Iterable[str] | None, min_sites: int | None
) -> tuple[list[str], int]:
    """The sites in order, and their least number. Raises ConfigError."""
    chosen = list(network.sites.ids if sites is None else sites)
    for name in chosen:
        if not isinstance(name, str) or name not in network.sites:
            advice = suggestion(str(name), network.sites.ids, "sites")
            raise ConfigError(f"the network has no site {quoted(str(name))}; {advice}")
    if not (chosen := sorted(set(chosen))):
        raise ConfigError("name at least one site")
    least = len(chosen) if min_sites is None else whole("min_sites", min_sites, 1, len(chosen))
    return chosen, least


def _parse(data: bytes) -> dict[str, Any]:
    """A body has one spelling, so no two readers can take it differently."""
    try:
        body = json.loads(data) if len(data) <= MAX_BYTES else None
        is_canonical = isinstance(body, dict) and canonical_json(body) == data
    except (ValueError, RecursionError):
        is_canonical = False
    if not is_canonical or not isinstance(body, dict):
        raise _invalid("it is not canonical JSON of at most 1 MB")
    if type(body.get("version")) is int and body["version"] > VERSION:
        raise PrivacyError("the request is from a newer cordp; upgrade this one")
    if {key: type(value) for key, value in body.items()} != _TYPES or body["version"] != VERSION:
        raise _invalid("it does not have the keys of one")
    sites = body["sites"]
    if not is_id(body["id"]) or any(map(id_fault, [body["analyst"], *sites])):
        raise _invalid("it has an impossible id")
    if sites != sorted(set(sites)) or not 1 <= body["min_sites"] <= len(sites) <= MAX_PARTIES:
        raise _invalid("its sites are not distinct and in order, or are fewer than it needs")
    if not 0 <= body["expires"] <= _LAST_MOMENT:
        raise _invalid("its last moment is not a date")
    return body


def _invalid(cause: str) -> PrivacyError:
    return PrivacyError(f"the request is not valid: {cause}")
