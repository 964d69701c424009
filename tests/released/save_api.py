"""Write down a release's public names and signatures, for tests/test_public_api.py.

Run it once for a release, with that release first on the path:

    PYTHONPATH=<release> python tests/released/save_api.py > tests/released/api-<version>.json
"""

import dataclasses
import importlib
import inspect
import json

MODULES = ("confoundreg", "confoundreg.datasets", "confoundreg.exceptions", "confoundreg.graphics")
MODELS = ("ConfoundedOLS", "ConfoundedLogit", "ConfoundedPoisson")


def parameters(function):
    return [
        {
            "name": parameter.name,
            "kind": parameter.kind.name,
            "default": None if parameter.default is parameter.empty else repr(parameter.default),
        }
        for parameter in inspect.signature(function).parameters.values()
    ]


def is_ours(value):
    return (getattr(value, "__module__", None) or "").startswith("confoundreg")


def members(cls):
    names = set(dir(cls))
    if dataclasses.is_dataclass(cls):
        names |= {field.name for field in dataclasses.fields(cls)}
    return sorted(name for name in names if not name.startswith("_"))


def describe(value):
    if inspect.ismodule(value):
        return {"kind": "module"}
    if inspect.isclass(value):
        return {"kind": "class", "bases": [base.__name__ for base in value.__mro__[1:]]}
    if inspect.isfunction(value) or inspect.ismethod(value):
        # The signatures of inherited methods are statsmodels' to change.
        return {"kind": "function", "parameters": parameters(value) if is_ours(value) else None}
    return {"kind": "attribute"}


def public_names():
    for module_name in MODULES:
        module = importlib.import_module(module_name)
        defined = [name for name, value in vars(module).items() if is_ours(value)]
        for name in getattr(module, "__all__", defined):
            yield module_name, name


def describe_api():
    api = {}
    for module_name, name in public_names():
        value, path = getattr(importlib.import_module(module_name), name), f"{module_name}:{name}"
        api[path] = describe(value)
        if not inspect.isclass(value):
            continue
        if issubclass(value, BaseException):
            continue
        # Of a class's ancestors, only those that users can name are promised.
        api[path]["bases"] = [base.__name__ for base in value.__mro__[1:] if not is_ours(base)]
        if name in MODELS:  # users receive the other classes, and do not build them
            api[f"{path}.__init__"] = describe(value.__init__)
        for member in members(value):
            api[f"{path}.{member}"] = describe(getattr(value, member, None))
    return api


if __name__ == "__main__":
    lines = [f"{json.dumps(path)}: {json.dumps(entry)}" for path, entry in describe_api().items()]
    print("{\n" + ",\n".join(lines) + "\n}")
