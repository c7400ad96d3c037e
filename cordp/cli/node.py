"""`cordp node`, which answers a network's requests, and `cordp requests`, which lists them."""

import sys
import textwrap
from contextlib import AsyncExitStack, closing
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from typer import Option

from cordp.cli import output, signals
from cordp.cli.client import LimitFlags
from cordp.cli.data import FileFlags
from cordp.cli.network import IdentityPath, NetworkPath, PartyId
from cordp.cli.options import Json, LogFlags, grouped
from cordp_common.errors import ConfigError, printable
from cordp_common.limits import MAX_STUDIES, number, whole

if TYPE_CHECKING:
    from cordp.network.journal import Entry, Journal
    from cordp.network.table import Source

NodeState = Annotated[
    Path,
    Option(metavar="DIR", help="The node's ledger, keys and requests. Never copy or restore it."),
]


@grouped
def node(
    network_path: NetworkPath,
    name: PartyId,
    identity: IdentityPath,
    state: NodeState,
    file: FileFlags,
    limit_flags: LimitFlags,
    logs: LogFlags,
    database: Annotated[
        str | None,
        Option(metavar="URL", help="Read this database. With a password, set CORDP_DATABASE."),
    ] = None,
    query: Annotated[str | None, Option(metavar="SQL", help="What to read from it.")] = None,
    reload: Annotated[
        float | None,
        Option(metavar="S", help="Seconds between looks at the file (5), or queries (3600)."),
    ] = None,
    approve: Annotated[
        Literal["auto", "manual"],
        Option(help="Take every request that fits, or wait for a person."),
    ] = "auto",
    max_studies: Annotated[int, Option(help="The most studies in any 24 hours.")] = MAX_STUDIES,
    page: Annotated[
        int | None,
        Option(metavar="PORT", help="Serve the site's page on this port of loopback. 0 takes any."),
    ] = None,
) -> None:
    """Be a site, a trustee or both in a network, until stopped. It only dials out."""
    logs.apply()
    from cordp.network.file import NetworkFile
    from cordp.network.node import Node
    from cordp.network.verdicts import Policy
    from cordp_common.masking.identity import Identity

    network, source = NetworkFile.load(network_path), _source(file, database, query)
    if source is not None and reload is not None:
        source.seconds_between_looks = number("reload", reload, 0.1, 1e9)
    if limit_flags.allow_adjacency not in (None, "row"):
        raise ConfigError("a network's studies have row adjacency, so leave out --allow-adjacency")
    if page is not None:
        whole("page", page, 0, 65535)
    own = Node(
        network,
        name,
        Identity.load(identity),
        state,
        source=source,
        limits=limit_flags.limits(),
        policy=Policy(approve=approve, max_studies=max_studies),
    )

    async def main() -> None:
        async with own, AsyncExitStack() as stack:
            if page is not None:
                from cordp.network.page.server import serving

                address = await stack.enter_async_context(serving(own, page))
                output.print_line(f"The site's page, whose address is a secret: {address}")
            await own.run()

    signals.run(main())


def _source(file: FileFlags, database: str | None, query: str | None) -> "Source | None":
    from cordp.network.database import QuerySource
    from cordp.network.table import FileSource

    if file.columns is not None:
        raise ConfigError("the network file says which columns are read, so leave out --columns")
    if database is None and query is None:
        return None if file.input is None else FileSource(file.check_readable(), file.options())
    if database is None or query is None or file.input is not None:
        raise ConfigError("--database and --query go together, in place of --input")
    source = QuerySource(database, query, file.options())
    if source.passwords and any(database in argument for argument in sys.argv):
        raise ConfigError(
            "--database has a password, which the list of processes would show to every user of "
            "this machine; put the URL in the variable CORDP_DATABASE instead"
        )
    return source


def requests(
    state: NodeState,
    approve: Annotated[str | None, Option(metavar="ID", help="Let this request run.")] = None,
    decline: Annotated[str | None, Option(metavar="ID", help="Keep this site out of it.")] = None,
    resume: Annotated[
        bool, Option("--resume", help="Take studies again, after the node has halted.")
    ] = False,
    as_json: Json = False,
) -> None:
    """At a site: list what was asked and what it cost, or decide a request."""
    from cordp.network.journal import Journal

    if approve is not None and approve == decline:
        raise ConfigError("a request cannot be both approved and declined")
    with closing(Journal(state, read_only=True)) as journal:
        decided = [
            journal.decide(request_id, approve=is_approved)
            for request_id, is_approved in ((approve, True), (decline, False))
            if request_id is not None
        ]
        if resume:
            journal.resume()
        if journal.is_halted:
            output.warn(
                "the node has halted, as two stages took too long; see its log and --resume"
            )
        entries = journal.asked_of_site()
        is_listing = not (as_json or decided or resume)
        awaiting = _awaiting(journal, entries) if is_listing else []
    if as_json:
        output.print_json([_summary(entry) for entry in entries])
    elif decided or resume:
        lines = [f"request {entry.id} is {entry.status}" for entry in decided]
        output.print_line("\n".join(lines or ["the node takes studies"]))
    else:
        _print_requests(entries)
        for paragraph in awaiting:
            output.print_line(f"\n{paragraph}")


def _awaiting(journal: "Journal", entries: "list[Entry]") -> list[str]:
    """In plain words, each request that awaits approval, and what to know before deciding."""
    from cordp.network.description import SITES_ARE_NOT_HIDDEN, as_text

    paragraphs = [
        as_text(entry, study)
        for entry in entries
        if entry.status == "pending" and (study := journal.study(entry.id))
    ]
    advice = f"{SITES_ARE_NOT_HIDDEN} Decide with --approve ID or --decline ID."
    return [*paragraphs, textwrap.fill(advice, 80, break_on_hyphens=False)] if paragraphs else []


def _summary(entry: "Entry") -> dict[str, Any]:
    asked = datetime.fromtimestamp(entry.asked, UTC).isoformat(timespec="seconds")
    keys = ("id", "analyst", "status", "reason", "epsilon", "delta", "epsilon_spent", "warnings")
    return {key: getattr(entry, key) for key in keys} | {"asked": asked}


def _print_requests(entries: "list[Entry]") -> None:
    if not entries:
        output.print_line("Nothing has been asked of this site yet.")
        return
    output.print_table(
        "Requests. `cordp budget` has the total, which is less than the sum of their epsilons.",
        ("id", "asked", "analyst", "epsilon", "spent", "status"),
        (
            (
                *(entry.id, f"{datetime.fromtimestamp(entry.asked):%Y-%m-%d %H:%M}", entry.analyst),
                *(entry.epsilon, entry.epsilon_spent, entry.status),
            )
            for entry in entries
        ),
    )
    for entry in entries[-10:]:
        if entry.reason:
            output.print_line(printable(f"{entry.id}: {entry.reason}"))
