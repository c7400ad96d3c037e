"""`cordp network`, and the flags that every party of a network has."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from cordp.cli import output
from cordp.cli.data import FileFlags
from cordp.cli.options import Json, grouped
from cordp_common.errors import ConfigError, printable
from cordp_common.limits import MAX_EPSILON

NetworkPath = Annotated[
    Path, Option("--network", metavar="FILE", help="The network file, which all parties hold.")
]
PartyId = Annotated[str, Option("--id", metavar="NAME", help="Your id in the network file.")]
IdentityPath = Annotated[
    Path, Option("--identity", metavar="FILE", help="Your key, from `cordp keygen`.")
]


@grouped
def network(
    pooled: FileFlags,
    path: Annotated[Path | None, Argument(metavar="[FILE]", help="The network file.")] = None,
    demo: Annotated[
        bool,
        Option("--demo", help="Run a hub and sites on loopback, on made-up rows or on --input."),
    ] = False,
    split_by: Annotated[
        str | None,
        Option(metavar="COLUMN", help="With --demo: a site for each value. Default: 4 at random."),
    ] = None,
    max_epsilon: Annotated[
        float, Option(help="With --demo: each site's budget, over all studies.")
    ] = MAX_EPSILON,
    as_json: Json = False,
) -> None:
    """Check a network file and print a fingerprint for the parties to compare, or try a network."""
    if demo:
        from cordp.cli.network_demo import run_demo

        run_demo(path, pooled, split_by, max_epsilon, as_json)
    elif path is None:
        raise ConfigError("give a network file to check, or --demo to try a network")
    else:
        if pooled.input is not None or split_by is not None:  # perhaps a node's CORDP_INPUT
            output.warn("no table is read: --input and --split-by are for --demo")
        _check(path, as_json)


def _check(path: Path, as_json: bool) -> None:
    from cordp.network.file import NetworkFile

    file = NetworkFile.load(path)
    roles = {"sites": file.sites.ids, "trustees": file.trustees.ids, "analysts": file.analysts.ids}
    if as_json:
        settings = {"name": file.name, "hub": str(file.hub), "tls": file.tls, "person": file.person}
        limits = {"max_colluders": file.max_colluders, "max_rows": file.max_rows}
        lists = {name: list(ids) for name, ids in (roles | {"columns": file.columns}).items()}
        output.print_json(settings | limits | lists | {"fingerprint": file.fingerprint})
        return
    unit = "row" if file.person is None else f"person, by {file.person}"
    lines = [
        f"network {file.name}, with its hub at {file.hub}{' over TLS' if file.tls else ''}",
        *(f"{role}: {', '.join(ids)}" for role, ids in roles.items()),
        f"columns: {', '.join(file.columns)}",
        f"It protects each {unit}, even if the hub, the analysts, other sites and "
        f"{file.max_colluders} of the {len(file.trustees)} trustees pool what they know.",
        f"fingerprint: {file.fingerprint}",
    ]
    for line in lines:
        output.print_line(printable(line))
    if file.ca is not None:
        from cordp_common.transport.tls import authority_fault

        if fault := authority_fault(file.ca):
            output.warn(f"the file's ca {fault}")
