"""The manual against the tree: its modules, their imports, and what a guarantee rests on."""

import ast
import graphlib
import re

import pytest

from support import ROOT

# From the bottom up. Parts on one line do not import each other.
LAYERS = [
    ["cordp_common"],
    ["cordp_client", "cordp_server"],
    ["cordp.inputs", "cordp.tables"],
    ["cordp.study"],
    ["cordp.kinds"],
    ["cordp.client", "cordp.server"],
    ["cordp.blocking"],
    ["cordp.network"],
    ["cordp.torch", "cordp.flower"],
    ["cordp.lab"],
    ["cordp.cli"],
]
HEIGHTS = {part: height for height, layer in enumerate(LAYERS) for part in layer}
PACKAGES = ["common/cordp_common", "client/cordp_client", "server/cordp_server", "cordp"]
SOURCES = {
    ".".join(path.relative_to((ROOT / package).parent).with_suffix("").parts): path
    for package in PACKAGES
    for path in (ROOT / package).rglob("*.py")
    if "rpc" not in path.parts[-2:]
}


def part_of(module):
    return next((part for part in HEIGHTS if f"{module}.".startswith(f"{part}.")), None)


def imported_by(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def module_of(name):
    """The module that an imported name is, or is in."""
    candidates = (name, f"{name}.__init__", name.rpartition(".")[0])
    candidates += (f"{candidates[-1]}.__init__",)
    return next((each for each in candidates if each in SOURCES), None)


# Imports inside functions, and those for type checking, count too.
IMPORTS = {
    name: set(map(module_of, imported_by(path))) - {None, name} for name, path in SOURCES.items()
}


def listed_in(table):
    """By the first cell of each row, the modules that a table lists as `folder/` `module`, ..."""
    names = {path: name for name, path in SOURCES.items()}
    listed, part = {}, None
    for first, where, modules in re.findall(r"^\|(.*?)\| `(.*?)/` \|(.*?)\|$", table, re.M):
        part = first.strip() or part
        paths = [ROOT / where / f"{name}.py" for name in re.findall(r"`(\w+)`", modules)]
        listed.setdefault(part, set()).update(names[path] for path in paths)
    return listed


def reached(starts, avoiding):
    found, waiting = set(), set(starts)
    while waiting:
        found |= waiting
        waiting = {each for name in waiting for each in IMPORTS[name]} - found - avoiding
    return found


@pytest.mark.parametrize("package", ["cordp.inputs", "cordp.study"])
def test_no_imports_run_in_a_circle(package):
    inside = {name for name in SOURCES if name.startswith(package) and "__init__" not in name}
    graph = {name: IMPORTS[name] & inside for name in inside}
    assert set(graphlib.TopologicalSorter(graph).static_order()) == inside


def test_the_list_for_an_auditor_has_all_that_a_site_imports_and_no_more():
    page = (ROOT / "docs/privacy.md").read_text("utf-8")
    listed = listed_in(page.split("## What an auditor reads")[1].split("\n## ")[0])
    after = listed.pop("sees only results")
    doors = {
        "a study": {"cordp.kinds.studies", "cordp.study.__init__", "cordp.cli.study"},
        "a model": {"cordp.torch.__init__"},
        "Flower": {"cordp.flower.mod"},
        "a node": {"cordp.network.node", "cordp.network.database"},
    }
    starts = {"cordp.blocking", "cordp.cli.client", "cordp_common.masking.kernel"}
    mean = reached(starts, after.union(*doors.values()))
    expected = {"a mean": mean}
    for part, door in doors.items():
        others = set().union(*doors.values()) - door
        expected[part] = reached(door - after, after.union(others, *expected.values()))
    assert listed == expected
    assert after <= {
        each for names in expected.values() for name in names for each in IMPORTS[name]
    }


def test_no_import_runs_upward():
    assert {name for name in SOURCES if not part_of(name)} == {"cordp.__init__", "cordp.__main__"}
    upward = {
        (name, imported)
        for name, path in SOURCES.items()
        for imported in imported_by(path)
        if (own := part_of(name)) and (other := part_of(imported)) and other != own
        if HEIGHTS[other] >= HEIGHTS[own]
    }
    assert not upward


def test_the_map_names_every_module_and_no_other():
    page = (ROOT / "docs/architecture.md").read_text("utf-8")
    listed, folder = set(), None
    for where, modules in re.findall(r"^\|(.*?)\|(.*?)\|", page.split("## The map")[1], re.M):
        folder = (re.findall("`(.*)/`", where) or [folder])[0]
        listed |= {ROOT / folder / f"{name}.py" for name in re.findall(r"`(\w+)`", modules)}
    assert listed == {path for path in SOURCES.values() if not path.name.startswith("__")}
