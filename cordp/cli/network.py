"""`cordp network`, and the flags that every party of a network has."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from cordp.cli import output
from cordp.cli.options import Json
from cordp_common.errors import printable

NetworkPath = Annotated[
    Path, Option("--network", metavar="FILE", help="The network file, which all parties hold.")
]
PartyId = Annotated[str, Option("--id", metavar="NAME", help="Your id in the network file.")]
IdentityPath = Annotated[
    Path, Option("--identity", metavar="FILE", help="Your key, from `cordp keygen`.")
]


def network(
    path: Annotated[Path, Argument(metavar="FILE", help="The network file.")],
    as_json: Json = False,
) -> None:
    """Check a network file, and print a fingerprint for the parties to compare."""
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
