"""The table of suites."""

from collections.abc import Callable

from cordp.lab.bench import (
    compared,
    fitting,
    inmemory,
    million,
    phases,
    reading,
    served,
    standing,
    training,
)
from cordp.lab.bench.compared import Version
from cordp.lab.bench.measure import Row

ALONE: dict[str, tuple[str, Callable[[bool], list[Row]]]] = {
    "generator": ("Gaussian values, 2^20 at a time", inmemory.generator),
    "phases": ("Each phase, for one client and for the server", phases.phases),
    "amortisation": ("One key exchange over many rounds", phases.amortisation),
    "online": ("A client's online work beside its pre-processing", inmemory.online),
    "scaling": ("A whole round in memory, at ten times n and ten times d", inmemory.scaling),
    "peer": ("A whole round beside Flower's SecAgg+, if it is installed", inmemory.peer),
    "intake": ("Server intake beside a bare gRPC stream", served.intake),
    "memory": ("Server memory as the clients multiply", served.memory),
    "crowd": ("Many clients over gRPC", served.crowd),
    "trustees": ("One round with three trustees, party by party", million.trustees),
    "devices": ("The server's cost of an upload, by the way that it comes", million.devices),
    "soak": ("Resident memory over many rounds", served.soak),
    "cohort": ("A live cohort beside the best fixed roster", served.cohort),
    "simulator": ("Many clients in the simulator", inmemory.simulator),
    "planning": ("The command `cordp plan`", inmemory.planning),
    "reading": ("`cordp client --check` beside pandas.read_csv", reading.reading),
    "fitting": ("A study's model of ten predictors beside statsmodels' fit", fitting.fitting),
    "filters": ("A network's study, by whom its filter keeps", standing.filters),
    "stages": ("A network's study in stages, beside its sites' holds", standing.stages),
    "sites": ("A network's study at many sites", standing.sites),
    "studies": ("A network's memory and ledgers over many studies", standing.studies),
    "training": ("A training step beside Opacus' on the pooled batch", training.training),
    "models": ("A step of a real model beside Opacus' in pieces", training.models),
}
COMPARED: dict[str, tuple[str, Callable[[bool, list[Version]], list[Row]]]] = {
    "rounds": ("A live round of ten clients at d = 20,000", compared.rounds),
    "startup": ("Commands that have next to nothing to do", compared.startup),
    "traffic": ("A client's bytes on the wire, for each value and round", compared.traffic),
    "stored": ("The server's event loop, with uploads stored", compared.stored),
    "signed": ("The server's event loop, with signed clients that pin members", compared.signed),
}
SUITES = {name: title for table in (ALONE, COMPARED) for name, (title, _) in table.items()}


def run(name: str, full: bool, versions: list[Version]) -> list[Row]:
    return COMPARED[name][1](full, versions) if name in COMPARED else ALONE[name][1](full)
