"""Prints the public surface of the installed tickvol as JSON: python -m tests.release.surface

It runs under any release. `surface-VERSION.json` is its output under that one. Each entry is a list that a
later version may only add to at the end, or a mapping that it may only add keys to.
"""

import dataclasses
import importlib
import inspect
import json
import re
import sys
import tempfile
import time

import msgspec
import typer

from tests.support.service import Service

MODULES = ("tickvol", "tickvol.client", "tickvol.messages", "tickvol.errors", "tickvol_kernels")


def signature(function):
    """Parameters by position and by keyword, each with its default. `required` must never gain one."""
    found = {"positional": [], "keywords": {}, "required": []}
    for each in inspect.signature(function).parameters.values():
        default = "" if each.default is each.empty else re.sub(r" at 0x\w+", "", repr(each.default))
        if each.kind in (each.KEYWORD_ONLY, each.VAR_KEYWORD):
            found["keywords"][each.name] = default
        else:
            found["positional"].append([each.name, each.kind.name, default])
        if each.default is each.empty and each.kind not in (each.VAR_KEYWORD, each.VAR_POSITIONAL):
            found["required"].append(each.name)
    return found | {"required": ",".join(found["required"]), "async": inspect.iscoroutinefunction(function)}


def described(thing):
    if not inspect.isclass(thing):
        return signature(thing) if inspect.isfunction(thing) else {}
    ours = [base for base in thing.__mro__ if base.__module__.startswith("tickvol")]
    members = {name: member for base in reversed(ours) for name, member in vars(base).items()}
    found = {
        "bases": {base.__name__: True for base in thing.__mro__ if not base.__name__.startswith("_")},
        "members": {
            name: signature(member) if inspect.isfunction(member) else {}
            for name, member in members.items()
            if not name.startswith("_") or (name.endswith("__") and inspect.isfunction(member))
        },
    }
    if issubclass(thing, msgspec.Struct):
        found["fields"] = [[field.name, field.required] for field in msgspec.structs.fields(thing)]
    elif dataclasses.is_dataclass(thing):
        found["fields"] = [field.name for field in dataclasses.fields(thing) if field.name[0] != "_"]
        for made in ("__init__", "__replace__", "__getstate__", "__setstate__"):
            found["members"].pop(made, None)
    return found


def names():
    found = {}
    for module in map(importlib.import_module, MODULES):
        own = [
            name for name, each in vars(module).items() if getattr(each, "__module__", "") == module.__name__
        ]
        public = getattr(module, "__all__", own)
        found[module.__name__] = {name: described(getattr(module, name)) for name in public}
    return found


def commands():
    from tickvol.cli import _application

    found = {}
    for name, command in typer.main.get_command(_application("")).commands.items():
        options = [each for each in command.params if each.param_type_name == "option"]
        found[name] = {
            "arguments": [each.nargs for each in command.params if each not in options],
            "flags": {
                flag: [each.is_flag, repr(each.default)]
                for each in options
                for flag in (*each.opts, *each.secondary_opts)
            },
            "required": ",".join(each.opts[0] for each in options if each.required),
        }
    return found


def keys(value):
    if isinstance(value, list):
        return keys(value[0]) if value else {}
    return {key: keys(each) for key, each in value.items()} if isinstance(value, dict) else {}


def served():
    """Routes, their answers' fields, instrument settings and metrics, from a running service."""
    start = time.time() - 600
    ticks = [{"symbol": "A", "ts": start + i, "price": 100 + (i * i % 17) / 100} for i in range(400)]
    with tempfile.TemporaryDirectory() as folder, Service(folder) as service:
        ack = service.http.post("/v1/ticks", json=ticks).json()
        service.wait_for_ticks("A", len(ticks))
        report = service.http.put("/v1/instruments/A", json={}).json()
        paths = ("vol/A", "vol", "forecast/A?horizon=1m", "history/A?limit=1", "instruments")
        answers = {path: keys(service.get(f"/v1/{path}")) for path in paths}
        routes, metrics = service.get("/openapi.json")["paths"], service.http.get("/metrics").text
    labels = {name: re.findall(r'(\w+)="', text) for name, text in re.findall(r"(?m)^(\w+)\{(.*)\}", metrics)}
    return {
        "routes": {
            f"{method} {path}": {each["name"]: each["required"] for each in route.get("parameters", ())}
            for path, methods in routes.items()
            for method, route in methods.items()
        },
        "answers": answers | {"ack": keys(ack), "instruments/A": keys(report)},
        "instrument settings": {key: json.dumps(value) for key, value in report["settings"].items()},
        "metrics": dict(re.findall(r"# TYPE (\w+) (\w+)", metrics)),
        "labels": {name: ",".join(each) for name, each in labels.items() if "last_event" not in name},
    }


def surface():
    from tickvol.settings import Settings

    settings = {name: repr(field.default) for name, field in Settings.model_fields.items()}
    return {"names": names(), "commands": commands(), "settings": settings} | served()


if __name__ == "__main__":
    json.dump(surface(), sys.stdout, indent=1)
