"""Lists what programs can be written against: names, arguments, flags, defaults, keys and RPCs.

At a release, run `python tests/surface.py > tests/formats/surface.json`.
"""

import dataclasses
import enum
import importlib
import inspect
import json
import subprocess
import sys
import tempfile
from pathlib import Path

PLAN = "--clients 3 --min-responders 2 --epsilon 8"


def python_names(module_name):
    module = importlib.import_module(module_name)
    found = {}
    for name in module.__all__:
        found |= _described(f"{module_name}.{name}", getattr(module, name))
    return found


def returned_types():
    from cordp.lab.simulation.trials import Simulation
    from cordp_client.policy import Guarantee
    from cordp_common.errors import Reason

    found = {f"reason {reason.name}": None for reason in Reason}
    for kind in (Guarantee, Simulation):
        found |= {f"{kind.__name__}.{field.name}": None for field in dataclasses.fields(kind)}
    return found


def flags():
    from cordp.cli.app import build

    found = {}
    for name, command in build().commands.items():
        for option in command.params:
            for flag in option.opts:
                found[f"cordp {name} {flag}"] = _default(option.default, option.required)
                for choice in getattr(option.type, "choices", ()):
                    found[f"cordp {name} {flag} {getattr(choice, 'value', choice)}"] = None
    return found


def rpcs():
    from cordp_server.service import pb

    found = {}
    for method in pb.DESCRIPTOR.services_by_name["Aggregator"].methods:
        found[f"rpc {method.full_name}"] = f"{method.input_type.name} {method.output_type.name}"
    for message in pb.DESCRIPTOR.message_types_by_name.values():
        for field in message.fields:
            found[f"field {field.full_name}"] = f"number {field.number} type {field.type}"
    return found


def json_keys():
    with tempfile.TemporaryDirectory() as directory:
        (Path(directory) / "table.csv").write_text("age\n30\n40\n50\n")
        table = "--input table.csv --bounds age=0:100"
        outputs = {
            name: _output(_start(directory, f"{name} {arguments}"))
            for name, arguments in {
                "plan": f"{PLAN} --dim 2 --target-mse 0.9",
                "demo": f"{PLAN} {table}",
                "simulate": f"{PLAN} {table}",
                "audit": f"{PLAN} --samples 65536 --seed 1",
            }.items()
        } | _session(directory)
    return {f"json {name} {key}": None for name, value in outputs.items() for key in _keys(value)}


def _session(directory):
    from support import free_address

    address = free_address()
    server = _start(
        directory, f"serve --listen {address} --clients 1 --epsilon 8 --bounds age=0:99"
    )
    client = _start(directory, f"client --server {address} --id a --input table.csv --state state")
    outputs = {"client": _output(client), "serve": _output(server)}
    return outputs | {"budget": _output(_start(directory, "budget --state state"))}


def _start(directory, arguments):
    command = [sys.executable, "-m", "cordp", *arguments.split(), "--json"]
    return subprocess.Popen(command, cwd=directory, stdout=subprocess.PIPE, stderr=subprocess.PIPE)


def _output(process):
    with process:
        try:
            output, errors = process.communicate(timeout=240)
        finally:
            process.kill()
    assert process.returncode == 0, errors
    return json.loads(output)


def _keys(value, prefix=""):
    for item in value if isinstance(value, list) else [value]:
        for key, inner in item.items() if isinstance(item, dict) else ():
            yield prefix + key
            yield from _keys(inner, f"{prefix}{key}.")


def _described(name, value):
    found = {name: None}
    if inspect.isclass(value):
        found |= {f"{name} is a {base.__name__}": None for base in value.__mro__[1:-1]}
        for member in dir(value):
            inner = inspect.getattr_static(value, member)
            if not member.startswith("_") and not hasattr(Exception, member):
                is_method = inspect.isfunction(inner)
                found |= _described(f"{name}.{member}", inner if is_method else None)
        if dataclasses.is_dataclass(value):
            found |= {f"{name}.{field.name}": None for field in dataclasses.fields(value)}
        value = value.__init__
    if inspect.isfunction(value):
        for index, parameter in enumerate(inspect.signature(value).parameters.values()):
            is_required = parameter.default is parameter.empty
            found[f"{name}({parameter.name})"] = _default(parameter.default, is_required)
            if parameter.kind is parameter.POSITIONAL_OR_KEYWORD:
                found[f"{name}({parameter.name}) position"] = index
    return found


def _default(value, is_required):
    if is_required:
        return "required"
    value = value.value if isinstance(value, enum.Enum) else value
    return repr(str(value) if isinstance(value, Path) else value)


if __name__ == "__main__":
    parts = {
        "cordp": python_names("cordp") | returned_types(),
        "cordp.flower": python_names("cordp.flower"),
        "flags": flags(),
        "rpcs": rpcs(),
        "json": json_keys(),
    }
    print(json.dumps(parts, indent=0, sort_keys=True))
