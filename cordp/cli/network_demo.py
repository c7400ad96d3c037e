"""`cordp network --demo`: a hub and sites on loopback, until it is stopped."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

from cordp.cli import output, signals
from cordp.cli.data import FileFlags, split_names
from cordp.cli.options import LogFlags
from cordp.lab.network import tables
from cordp.lab.network.local import ANALYST, LocalNetwork, LocalNode, until_turn
from cordp.lab.processes import together
from cordp.network.file import NetworkFile
from cordp.network.page.server import serving
from cordp_client.policy import Limits
from cordp_common.errors import ConfigError

_NOT_PRIVATE = (
    "the ranges and categories were taken from the rows, which is NOT PRIVATE. Use these results "
    "only to try cordp. Give a network file too, and its [columns] are used instead"
)
_MADE_UP_CALLS = (
    'net.describe("age", "sex", by="arm", epsilon=0.5)',
    'net.regress("died ~ age + sex + arm", family="logistic", epsilon=1)',
    'net.survival("days", "died", by="arm", where="age >= 60", epsilon=1)',
)


def run_demo(
    path: Path | None, file: FileFlags, split_by: str | None, max_epsilon: float, as_json: bool
) -> None:
    """Every key, ledger and copy of a table is in one private directory, which goes at the end."""
    limits, held = Limits(max_epsilon=max_epsilon), _tables(path, file, split_by)
    is_guessed = file.input is not None and path is None
    LogFlags(log_level="error").apply()
    for warning in [*held.warnings, _NOT_PRIVATE] if is_guessed else held.warnings:
        output.warn(warning)

    async def announce(local: LocalNetwork, nodes: list[LocalNode], page: str) -> None:
        await until_turn(nodes, 0)
        for node in nodes:
            for warning in node.keeper.warnings if node.keeper else ():
                output.warn(f"at {node.name}, {warning}")
        output.note("They are ready. Paste this into Python, in another terminal or a notebook:")
        if as_json:
            files = {"network": str(local.path), "identity": str(local.identity(ANALYST))}
            about = {"id": ANALYST, "sites": local.sites, "columns_from_rows": is_guessed}
            output.print_json(files | about | {"page": page})
        else:
            output.print_utf8("\n".join(_python(local, held, is_made_up=file.input is None)))
            output.print_utf8(f"# The first site's own page: {page}")
        output.note(f"Ctrl-C stops the network, and deletes {local.directory}.")

    async def main() -> None:
        with tempfile.TemporaryDirectory(prefix="cordp-demo-", ignore_cleanup_errors=True) as name:
            settings = {"max_rows": held.max_rows, "person": held.person, "columns": held.columns}
            local = LocalNetwork.found(Path(name), list(held.sites), **settings)
            output.note(f"Starting a hub and {len(local.sites)} sites: {', '.join(local.sites)}.")
            async with (
                local.hub() as hub,
                local.nodes(held.sites, limits) as nodes,
                serving(nodes[0], 0) as page,
            ):
                duties = [hub.run(), *(node.run() for node in nodes)]
                await together(announce(local, nodes, page), *duties)

    signals.run(main())


def _tables(path: Path | None, file: FileFlags, split_by: str | None) -> tables.Tables:
    if file.input is None:
        if path is not None or split_by is not None or file != FileFlags():
            raise ConfigError(
                "without --input the demo makes up its rows, and takes no file's flag"
            )
        return tables.made_up()
    if path is not None and file.columns is not None:
        raise ConfigError("the network file says which columns are read, so leave out --columns")
    return tables.from_file(
        file.check_readable(),
        file.options(),
        split_by=split_by,
        names=split_names(file.columns),
        network=None if path is None else NetworkFile.load(path),
    )


def _python(local: LocalNetwork, held: tables.Tables, *, is_made_up: bool) -> Iterator[str]:
    """Whatever comes from the user's file is written by `repr`, and so stays text."""
    file, identity = str(local.path), str(local.identity(ANALYST))
    yield "import cordp"
    yield f"net = cordp.Network({file!r}, id={ANALYST!r}, identity={identity!r})"
    if is_made_up:
        yield from _MADE_UP_CALLS
        return
    names = [name for name, keys in held.columns.items() if "type" not in keys]
    yield "net.columns"
    yield f"net.describe({', '.join(map(repr, names[:3]))}, epsilon=1)"
