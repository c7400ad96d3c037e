"""docs/architecture.md against the tree: its modules, and the direction of imports."""

import ast
import re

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
