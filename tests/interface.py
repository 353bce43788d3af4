"""The public interface as plain data: names, arguments, flags and YAML keys."""

import inspect
import typing

import pydantic

import ftr_dask.cases
import ftr_dask.report
from ftr_dask.cli import main


def _arguments(function):
    listed = enumerate(inspect.signature(function).parameters.values())
    return [
        f"{'*' if p.kind == p.KEYWORD_ONLY else k} {p.replace(annotation=p.empty)}"
        for k, p in listed
    ]


def _keys(kind, prefix=""):
    if not (isinstance(kind, type) and issubclass(kind, pydantic.BaseModel)):
        return [key for inner in typing.get_args(kind) for key in _keys(inner, prefix)]
    named = {f"{prefix}{f.alias or name}": f.annotation for name, f in kind.model_fields.items()}
    return [key for name, inner in named.items() for key in (name, *_keys(inner, f"{name}."))]


def describe(workflow_file, catalog_file):
    found = {"workflow": _keys(workflow_file), "catalog": _keys(catalog_file)}
    for module in (ftr_dask, ftr_dask.cases, ftr_dask.report):
        found[module.__name__] = list(module.__all__)
        for name in module.__all__:
            if inspect.isfunction(item := getattr(module, name)):
                found[f"{module.__name__}.{name}"] = _arguments(item)
    for kind in (ftr_dask.Model, ftr_dask.Family):
        found[kind.__name__] = [name for name in dir(kind) if not name.startswith("_")]
        for name in found[kind.__name__]:
            if inspect.isfunction(item := getattr(kind, name)):
                found[f"{kind.__name__}.{name}"] = _arguments(item)
    for name, command in main.commands.items():
        found[f"ftr {name}"] = [flag for option in command.params for flag in option.opts]
    return found
