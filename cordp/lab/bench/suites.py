"""The table of suites."""

from collections.abc import Callable

from cordp.lab.bench import inmemory, intake, peer, phases, sessions
from cordp.lab.bench.measure import Row

SUITES: dict[str, tuple[str, Callable[[bool], list[Row]]]] = {
    "generator": ("Gaussian values, 2^20 at a time", inmemory.generator),
    "phases": ("Each phase, for one client and for the server", phases.phases),
    "amortisation": ("One key exchange over many rounds", phases.amortisation),
    "online": ("A client's online work beside its pre-processing", inmemory.online),
    "scaling": ("A whole round in memory, at ten times n and ten times d", inmemory.scaling),
    "peer": ("A whole round beside Flower's SecAgg+, if it is installed", peer.peer),
    "intake": ("Server intake beside a bare gRPC stream", intake.intake),
    "memory": ("Server memory as the clients multiply", sessions.memory),
    "crowd": ("Many clients over gRPC", sessions.crowd),
    "soak": ("Resident memory over many rounds", sessions.soak),
    "cohort": ("A live cohort beside the best fixed roster", sessions.cohort),
    "simulator": ("Many clients in the simulator", inmemory.simulator),
    "planning": ("The command `cordp plan`", inmemory.planning),
}
