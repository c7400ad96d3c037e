"""Where a node keeps its state. In a deployment, nothing that the server chooses has a say."""

import inspect
import os
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote

from flwr.app import Context

from cordp_common.files import PathLike

_SIMULATOR = "flwr.simulation.ray_transport.ray_actor"


@dataclass(frozen=True)
class Home:
    """A node's state directory, and the ledgers kept by node id that count against it too."""

    own: Path
    by_id: tuple[Path, ...] = ()


def home_of(context: Context, state: PathLike | None) -> Home:
    """The directory `state`, or by default one in Flower's home."""
    default = Path(os.environ.get("FLWR_HOME") or Path.home() / ".flwr") / "cordp"
    root = default if state is None else Path(state).expanduser()
    if _is_simulated():
        return Home(root / "simulated" / str(context.node_id))
    if state is not None:
        return Home(root)
    # The operator sets the node config. It tells apart the SuperNodes of one machine.
    partition = context.node_config.get("partition-id")
    name = "node" if partition is None else f"partition-{quote(str(partition), safe='')}"
    # Nothing shows which of those ids were this node's, so all of them count.
    by_id = {file.parent for file in root.glob("*/client.*") if file.parent.name.isdecimal()}
    return Home(root / name, tuple(sorted(by_id)))


def _is_simulated() -> bool:
    """Whether Flower's simulation engine made this call, which no message or config can feign."""
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__") != _SIMULATOR:
        frame = frame.f_back
    return frame is not None
