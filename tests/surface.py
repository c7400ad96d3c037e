"""Lists what programs can be written against: names, arguments, flags, defaults, keys and RPCs.

At a release, rename tests/formats/surface.json for the version that it lists, and run
`python tests/surface.py > tests/formats/surface.json`.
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
ROWS = "--adjacency row --rows 3 --sample-rate 0.5"
STUDY = """epsilon = 8
group_by = ["sex"]
[columns]
age = { range = [0, 100], std = true, quantiles = [0.5] }
sex = { categories = ["F", "M"] }
"""


def python_names(module_name):
    module = importlib.import_module(module_name)
    found = {}
    for name in module.__all__:
        found |= _described(f"{module_name}.{name}", getattr(module, name))
    return found


def returned_types():
    import cordp
    from cordp_client.policy import Guarantee
    from cordp_common.errors import Reason

    found = {f"reason {reason.name}": None for reason in Reason}
    simulation = cordp.simulate([[0.0]], cordp.plan(clients=1, dim=1, epsilon=1))
    for kind in (Guarantee, type(simulation)):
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
    from cordp_common.transport.rpc import cordp_pb2 as pb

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
        commands = {
            "plan": f"{PLAN} --dim 2 --target-mse 0.9",
            "demo": f"{PLAN} {table}",
            "simulate": f"{PLAN} {table}",
            "audit": f"{PLAN} --samples 65536 --seed 1",
        }
        session = _session(directory, "--epsilon 8 --bounds age=0:99", "--input table.csv")
        return _listed(_outputs(directory, commands) | session)


def json_keys_of_rows():
    with tempfile.TemporaryDirectory() as directory:
        (Path(directory) / "table.csv").write_text("x,y\n0.1,0\n0.2,0\n0.3,1\n")
        commands = {
            "plan": f"{PLAN} {ROWS} --dim 2",
            "demo": f"{PLAN} {ROWS} --input table.csv",
            "simulate": f"{PLAN} {ROWS} --input table.csv",
        }
        client = "--input table.csv --columns x,y --allow-adjacency row"
        session = _session(directory, f"--epsilon 8 {ROWS} --dim 2", client)
        return _listed(_outputs(directory, commands) | session)


def json_keys_of_studies():
    with tempfile.TemporaryDirectory() as directory:
        (Path(directory) / "study.toml").write_text(STUDY)
        (Path(directory) / "table.csv").write_text("age,sex\n" + "30,F\n40,M\n50,M\n" * 300)
        study, site = "--study study.toml", "--study study.toml --input table.csv"
        commands = {
            "plan": f"{study} --clients 3 --rows 900",
            "demo": f"{site} --clients 3",
            "simulate": f"{site} --clients 3 --trials 2 --seed 1",
            "client --check": site,
        }
        return _listed(_outputs(directory, commands) | _session(directory, study, site))


def _outputs(directory, commands):
    return {name: _output(_start(directory, f"{name} {flags}")) for name, flags in commands.items()}


def _listed(outputs):
    return {f"json {name} {key}": None for name, value in outputs.items() for key in _keys(value)}


def _session(directory, server_flags, client_flags):
    from support import free_address

    address = free_address()
    server = _start(directory, f"serve --listen {address} --clients 1 {server_flags}")
    client = _start(directory, f"client --server {address} --id a --state state {client_flags}")
    try:
        outputs = {"client": _output(client)}
    except BaseException:
        with server:
            server.kill()
        raise
    return outputs | {"serve": _output(server)} | _outputs(directory, {"budget": "--state state"})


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
        for index, parameter in enumerate(_parameters(name, value)):
            is_required = parameter.default is parameter.empty
            found[f"{name}({parameter.name})"] = _default(parameter.default, is_required)
            if parameter.kind is parameter.POSITIONAL_OR_KEYWORD:
                found[f"{name}({parameter.name}) position"] = index
    return found


def _parameters(name, function):
    """A function's parameters, with the keywords that it passes on in place of its `**`."""
    import cordp

    own = list(inspect.signature(function).parameters.values())
    if not own or own[-1].kind is not inspect.Parameter.VAR_KEYWORD:
        return own
    if name not in ("cordp.BlockingClient", "cordp.torch.Site"):
        return own[:-1]
    passed_on = dict(inspect.signature(cordp.Client).parameters)
    if name == "cordp.torch.Site":
        passed_on["allow_adjacency"] = passed_on["allow_adjacency"].replace(default="row")
    named = {parameter.name for parameter in own}
    return own[:-1] + [it for it in passed_on.values() if it.name not in named]


def _default(value, is_required):
    if is_required:
        return "required"
    if dataclasses.is_dataclass(value) and value == type(value)():  # it may gain fields
        return "the defaults"
    value = value.value if isinstance(value, enum.Enum) else value
    return repr(str(value) if isinstance(value, Path) else value)


if __name__ == "__main__":
    parts = {
        "cordp": python_names("cordp") | returned_types(),
        "cordp.flower": python_names("cordp.flower"),
        "cordp.torch": python_names("cordp.torch"),
        "flags": flags(),
        "rpcs": rpcs(),
        "json": json_keys(),
        "json of rows": json_keys_of_rows(),
        "json of studies": json_keys_of_studies(),
    }
    print(json.dumps(parts, indent=0, sort_keys=True))
