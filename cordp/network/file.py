"""The network file, which every party holds: the hub, who is who, and what a study may read."""

import hashlib
import json
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal, Self

from cordp.inputs.names import name_key, quoted
from cordp.study import file as study_file
from cordp.study.fields import Field, read_document
from cordp.study.study import MAX_ROWS
from cordp.study.variables import Variable
from cordp_common.errors import ConfigError, printable
from cordp_common.files import PathLike
from cordp_common.masking.identity import Identity, Members, parse_member
from cordp_common.planning.trustees import TRUSTEES_RANGE, default_colluders
from cordp_common.transport.network import Address

VERSION = 1
MAX_PARTIES = 1000

Purpose = Literal["node", "analyst"]

_SHARED_LABEL = b"cordp/v5/network"
_FINGERPRINT_LABEL = b"cordp/v5/network-file"
_ROLES = ("sites", "trustees", "analysts")
_SETTINGS = ("version", "name", "hub", "ca", "tls", "max_colluders", "max_rows", "person")
_KEYS = (*_SETTINGS, *_ROLES, "columns")
_TYPES = ("date", "text")
_LINES = '["cordp-ed25519-v1 KEY north"], with the lines that `cordp keygen` prints'
_COLUMN = '{ range = [0, 120] }, { categories = ["F", "M"] } or { type = "date" }'


@dataclass(frozen=True, kw_only=True)
class NetworkFile:
    """A network file's content, checked."""

    name: str
    hub: Address
    ca: bytes | None = field(repr=False)
    """The certificates of the hub's private CA, as PEM."""
    tls: bool
    max_colluders: int
    max_rows: int
    person: str | None
    keys: Mapping[str, bytes] = field(repr=False)
    """Each party's public key, by its id."""
    sites: Members
    trustees: Members
    analysts: Members
    columns: Mapping[str, Mapping[str, Any]] = field(repr=False)
    """The keys of each column, as the file has them."""
    variables: Mapping[str, Variable] = field(repr=False)
    """The columns that have a range or categories."""
    types: Mapping[str, str]
    """The others, which only expressions read: each is "date" or "text"."""
    canonical_columns: Mapping[str, Any] = field(repr=False)

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Raises ConfigError with the key that is wrong, and why."""
        try:
            try:
                document = read_document(path)
            except ConfigError as error:
                raise ConfigError(_about_a_network(str(error))) from None
            return cls.parse(document)
        except ConfigError as error:
            raise ConfigError(f"{printable(os.fspath(path))}: {error}") from None

    @classmethod
    def parse(cls, document: Any) -> Self:
        root = Field(document).table('name = "heart"')
        if (version := root["version"].whole(1, 10**6)) > VERSION:
            root["version"].refuse(f"this cordp reads version {VERSION}, not {version}; upgrade it")
        _refuse_misplaced(root)
        root.table("", _KEYS)
        keys: dict[str, bytes] = {}
        sites = _parties(root["sites"], keys, 1, MAX_PARTIES)
        trustees = _parties(root["trustees"], keys, *TRUSTEES_RANGE)
        analysts = _parties(root["analysts"], keys, 1, MAX_PARTIES)
        hub, ca, tls = _hub(root)
        types = _types(root["columns"])
        variables, canonical = _variables(root["columns"], types)
        return cls(
            name=_name(root["name"]),
            hub=hub,
            ca=ca,
            tls=tls,
            max_colluders=_colluders(root["max_colluders"], len(trustees)),
            max_rows=root["max_rows"].whole(1, MAX_ROWS),
            person=_person(root["person"], root["columns"]),
            keys=keys,
            sites=sites,
            trustees=trustees,
            analysts=analysts,
            columns={name.strip(): given for name, given in root["columns"].value.items()},
            variables=variables,
            types=types,
            canonical_columns=canonical | {name: {"type": kind} for name, kind in types.items()},
        )

    @cached_property
    def digest(self) -> bytes:
        """Of all that a guarantee rests on, which every party's file must share.

        So a site or an analyst can be added without all parties changing files at one moment.
        """
        shared = {
            "name": self.name,
            "trustees": self.trustees.digest.hex(),
            "max_colluders": self.max_colluders,
            "person": self.person,
            "columns": self.canonical_columns,
        }
        return hashlib.sha256(_SHARED_LABEL + canonical_json(shared)).digest()

    @cached_property
    def fingerprint(self) -> str:
        """Of the whole file, whatever its order, comments or encoding, for people to compare."""
        whole = {
            "shared": self.digest.hex(),
            "hub": str(self.hub),
            "ca": self.ca and self.ca.decode(),
            "tls": self.tls,
            "max_rows": self.max_rows,
            "sites": self.sites.digest.hex(),
            "analysts": self.analysts.digest.hex(),
        }
        digits = hashlib.sha256(_FINGERPRINT_LABEL + canonical_json(whole)).hexdigest()
        return " ".join(digits[start : start + 4] for start in range(0, 40, 4))

    def admits(self, name: str, purpose: str) -> bool:
        if purpose == "analyst":
            return name in self.analysts
        return purpose == "node" and (name in self.sites or name in self.trustees)

    def check_own(self, name: str, identity: Identity, purpose: Purpose) -> None:
        """Refuses an id and a key that the file does not list for this purpose."""
        role = "an analyst" if purpose == "analyst" else "a site or a trustee"
        if not self.admits(name, purpose):
            raise ConfigError(f"the network file does not list {quoted(name)} as {role}; see --id")
        if self.keys[name] != identity.public_key:
            raise ConfigError(
                f"the network file lists {quoted(name)} with another key than that of --identity, "
                f"whose line is: {identity.member_line(name)}"
            )


def canonical_json(value: Any) -> bytes:
    return json.dumps(value, sort_keys=True, separators=(",", ":")).encode()


def _about_a_network(message: str) -> str:
    """The reader is shared with studies, and its errors speak of one."""
    if message.startswith("not valid TOML"):
        return message
    return message.replace("study", "network")


def _refuse_misplaced(root: Field) -> None:
    """TOML puts whatever follows [columns] inside it."""
    columns = root["columns"].table("[columns], with age = { range = [0, 120] }")
    for name, value in columns.value.items():
        if name in _KEYS and not isinstance(value, dict):
            columns[name].refuse(f"move {name} to the top of the file, above [columns]")


def _name(name: Field) -> str:
    if not isinstance(name.value, str) or not name.label() or not name.label().isprintable():
        name.expect('printable text in quotes, such as "heart"')
    return name.label()


def _parties(role: Field, keys: dict[str, bytes], fewest: int, most: int) -> Members:
    """One role's parties. It adds them to `keys`, where a party has one key in all its roles."""
    listed: dict[str, bytes] = {}
    for number, line in enumerate(role.items(_LINES, fewest, most), 1):
        if not isinstance(line.value, str):
            line.expect(f"a list such as {_LINES}")
        name, key = parse_member(line.value, f"{role.key}[{number}]")
        if name in listed:
            role.refuse(f"{quoted(name)} is listed twice")
        if keys.setdefault(name, key) != key:
            role.refuse(f"{quoted(name)} has another key in another role")
        if other := next((each for each in keys if each != name and keys[each] == key), None):
            role.refuse(f"{quoted(name)} has the same key as {quoted(other)}")
        listed[name] = key
    return Members(listed)


def _hub(root: Field) -> tuple[Address, bytes | None, bool]:
    hub, ca = root["hub"], _authority(root["ca"])
    if not isinstance(hub.value, str):
        hub.expect('an address in quotes, such as "hub.example.org:50051"')
    try:
        address = Address.parse(hub.label())
    except ConfigError as error:
        hub.refuse(str(error))
    if ca and root["tls"].value is False:
        root["tls"].refuse("is false, but the file has a ca; leave one of them out")
    tls = root["tls"].flag() or ca is not None
    if not tls and not address.is_loopback:
        hub.refuse(
            f"{address} is not loopback, so it needs TLS: paste the text of ca.pem from "
            '`cordp certs` as ca = """…""", or write tls = true for a public certificate'
        )
    return address, ca, tls


def _authority(ca: Field) -> bytes | None:
    if not ca:
        return None
    from cryptography import x509
    from cryptography.hazmat.primitives.serialization import Encoding

    wanted = "the text of the CA's certificate, from -----BEGIN CERTIFICATE----- to its end"
    if not isinstance(ca.value, str):
        ca.expect(wanted)
    if "PRIVATE KEY-----" in ca.value:
        ca.refuse("holds a private key, which must stay at the hub; paste ca.pem alone")
    pem = "\n".join(line.strip() for line in ca.value.splitlines())
    try:
        certificates = x509.load_pem_x509_certificates(pem.encode())
    except (ValueError, x509.InvalidVersion):
        ca.expect(wanted)
    return b"".join(each.public_bytes(Encoding.PEM) for each in certificates)


def _colluders(colluders: Field, trustees: int) -> int:
    return colluders.whole(1, trustees - 1) if colluders else default_colluders(trustees)


def _person(person: Field, columns: Field) -> str | None:
    if person and name_key(person.name()) in map(name_key, columns.value):
        person.refuse(f"{quoted(person.name())} identifies people, so it cannot be under [columns]")
    return person.name() if person else None


def _types(columns: Field) -> dict[str, str]:
    if len(columns.value) > study_file.MAX_COLUMNS:
        columns.refuse(f"may have {study_file.MAX_COLUMNS:,} columns, not {len(columns.value):,}")
    columns.refuse_repeats(list(columns.value), name_key)
    types = {}
    for name in columns.value:
        column = columns[name].table(_COLUMN)
        if column["from"]:
            column["from"].refuse("a network lists the sites' own columns; a study may derive more")
        if column["type"]:
            column.table("", ("type",))
            if column["type"].value not in _TYPES:
                column["type"].expect('"date" or "text"')
            types[Field(name, column.key).name()] = column["type"].value
    return types


def _variables(
    columns: Field, types: Mapping[str, str]
) -> tuple[dict[str, Variable], dict[str, Any]]:
    """Those columns that a study could list as they are, and their canonical form."""
    plain = {name: keys for name, keys in columns.value.items() if name.strip() not in types}
    if not plain and types:
        return {}, {}
    design = study_file.parse({"version": 3, "epsilon": 1.0, "columns": plain})
    return dict(design.columns), json.loads(study_file.to_text(design))["columns"]
