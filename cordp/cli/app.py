"""The table of subcommands."""

from typing import Annotated, Any

import typer
import typer.core

from cordp.cli import admin, ask, audit, bench, client, hub, network, node, plan, serve, simulate

COMMANDS: dict[str, Any] = {
    "plan": plan.plan,
    "serve": serve.serve,
    "client": client.client,
    "trustee": client.trustee,
    "network": network.network,
    "hub": hub.hub,
    "node": node.node,
    "requests": node.requests,
    "ask": ask.ask,
    "status": ask.status,
    "demo": simulate.demo,
    "demo-client": simulate.demo_client,
    "simulate": simulate.simulate,
    "bench": bench.bench,
    "reproduce": bench.reproduce,
    "audit": audit.audit,
    "keygen": admin.keygen,
    "certs": admin.certs,
    "budget": admin.budget,
    "health": admin.health,
}


def build(first_word: str = "") -> Any:
    """The command, with every option also readable from its CORDP_* variable.

    If the first word of the line names a subcommand, only that one is built, which is quicker.
    """
    # Typer 0.20 escapes "[default: …]" for Rich even in plain help, if it thinks Rich is there.
    vars(typer.core)["HAS_RICH"] = False
    app = typer.Typer(add_completion=False, no_args_is_help=True, rich_markup_mode=None)
    app.callback()(_root)
    for name in [first_word] if first_word in COMMANDS else COMMANDS:
        app.command(name)(COMMANDS[name])
    group: Any = typer.main.get_command(app)
    for command in group.commands.values():
        for option in command.params:
            option.envvar = "CORDP_" + option.opts[0].lstrip("-").upper().replace("-", "_")
            option.show_envvar = False
    return group


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib import metadata

        print(f"cordp {metadata.version('cordp')}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool,
        typer.Option("--version", help="Show the version.", callback=_show_version, is_eager=True),
    ] = False,
) -> None:
    """Private averaging with an untrusted server, in one upload.

    Any option can also come from the environment: --max-epsilon from CORDP_MAX_EPSILON.
    """
