"""Private averaging with an untrusted server, in one upload."""

from importlib import import_module
from typing import TYPE_CHECKING

from cordp_common.errors import (
    ConfigError,
    CordpError,
    InputError,
    PrivacyError,
    RefusedError,
    SessionError,
    StateError,
)

# Loaded on first use, so that a client does not pay for the server, nor a plan for gRPC.
_HOMES = {
    "BlockingClient": "cordp.blocking",
    "Client": "cordp.client",
    "Network": "cordp.network.analyst",
    "Plan": "cordp_common.planning.plan",
    "Result": "cordp_common.transport.messages",
    "Server": "cordp.server",
    "Study": "cordp.study",
    "Trustee": "cordp.client",
    "dimension": "cordp.inputs.flattening",
    "plan": "cordp_common.planning.planner",
    "simulate": "cordp.lab.simulation.trials",
}

if TYPE_CHECKING:
    from cordp.blocking import BlockingClient
    from cordp.client import Client, Trustee
    from cordp.inputs.flattening import dimension
    from cordp.lab.simulation.trials import simulate
    from cordp.network.analyst import Network
    from cordp.server import Server
    from cordp.study import Study
    from cordp_common.planning.plan import Plan
    from cordp_common.planning.planner import plan
    from cordp_common.transport.messages import Result
else:

    def __getattr__(name: str) -> object:
        if name in ("torch", "flower"):
            return import_module(f"cordp.{name}")
        if name not in _HOMES:
            raise AttributeError(f"module 'cordp' has no attribute {name!r}")
        return getattr(import_module(_HOMES[name]), name)

    def __dir__() -> list[str]:
        return __all__


__all__ = [
    "BlockingClient",
    "Client",
    "ConfigError",
    "CordpError",
    "InputError",
    "Network",
    "Plan",
    "PrivacyError",
    "RefusedError",
    "Result",
    "Server",
    "SessionError",
    "StateError",
    "Study",
    "Trustee",
    "dimension",
    "plan",
    "simulate",
]
