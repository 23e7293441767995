"""What programs can rely on: public names, their arguments with defaults, and the commands' flags.

At a release, `python -m tests.interface` adds it to `released.json`, which keeps every earlier entry.
"""

import dataclasses
import inspect
import json
import pkgutil
from pathlib import Path

import typer

import relfit
from relfit.cli import app

DOCUMENTED_PATHS = [
    "feature_extractors.errors:InputError",
    "feature_extractors.errors:InputWarning",
    "feature_extractors.options:EmbedOptions",
    "feature_extractors.networks:Extractor",
    "feature_extractors.sources.base:ImageSource",
    "relfit.kernels:RadialKernel",
]


def arguments(name, function):
    for position, parameter in enumerate(inspect.signature(function).parameters.values()):
        if parameter.kind not in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL):
            place = "" if parameter.kind is parameter.KEYWORD_ONLY else f"{position}: "
            default = "" if parameter.default is parameter.empty else f"={parameter.default!r}"
            yield f"{name}({place}{parameter.name}{default})"


def members(name, value):
    yield name
    if not inspect.isclass(value):
        yield from arguments(name, value)
        return
    if not issubclass(value, Exception) and name not in ("Comparison", "Scores", "PowerCriterion"):
        yield from arguments(name, value)  # those three are only ever returned
    if dataclasses.is_dataclass(value):
        yield from (f"{name}.{field.name}" for field in dataclasses.fields(value))
    for owner in value.__mro__:
        if owner.__module__.startswith(("relfit", "feature_extractors")):
            for key, member in vars(owner).items():
                if not key.startswith("_"):
                    yield from members(f"{name}.{key}", member) if inspect.isfunction(member) else [f"{name}.{key}"]


def flags(name, command):
    yield name
    for parameter in command.params:
        yield from (f"{name} {flag} = {parameter.default}" for flag in parameter.opts)
    for key, subcommand in getattr(command, "commands", {}).items():
        yield from flags(f"{name} {key}", subcommand)


def interface():
    public = {name: getattr(relfit, name) for name in [*relfit.__all__, "RelativeFit", "RelfitCallback"]}
    public |= {path: pkgutil.resolve_name(path) for path in DOCUMENTED_PATHS}
    found = {line for name, value in public.items() for line in members(name, value)}
    return sorted(found | set(flags("relfit", typer.main.get_command(app))))


if __name__ == "__main__":
    released = Path(__file__).with_name("released.json")
    released.write_text(json.dumps(sorted({*json.loads(released.read_text()), *interface()}), indent=0) + "\n")
