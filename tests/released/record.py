"""Write a release's record from the qrgap that runs this module.

With that release installed, run `python -m released.record COMMIT` in tests. A record is written
once, and stays as it is. A later release gets its own, from a module usage_COMMIT.
"""

import contextlib
import importlib
import inspect
import json
import re
import sys
from collections.abc import Mapping

from released.pinning import is_ours, public_attributes

import qrgap


def parameters(function):
    """Return each parameter as "name kind" or "name kind default", with the default as JSON."""
    found = []
    for name, each in inspect.signature(function).parameters.items():
        is_optional_and_private = name.startswith("_") and each.default is not each.empty
        if name == "self" or each.kind.name.startswith("VAR_") or is_optional_and_private:
            continue
        default = each.default
        text = "" if default is each.empty else json.dumps(default, default=lambda _: {})
        found.append(f"{name} {each.kind.name} {text}".strip())
    return found


def names():
    found = {}
    for name in qrgap.__all__:
        value, found[name] = getattr(qrgap, name), {}
        with contextlib.suppress(ValueError):  # A plain exception has no signature.
            # A class that needs private arguments was never for users to build.
            if not any(each.startswith("_") for each in parameters(value)):
                found[name]["parameters"] = parameters(value)
        if inspect.isclass(value) and issubclass(value, Exception):
            found[name]["bases"] = [base.__name__ for base in value.__mro__[1:-2]]
    return found


def kinds(results):
    """Return the fields and methods of each kind of object, and the shortest path to one."""
    found, queue = {}, list(results.items())
    for path, value in queue:
        kind = type(value)
        if is_ours(kind) and kind.__name__[0] != "_":
            entry = {"path": path, "fields": [], "methods": {}}
            for name, inner in public_attributes(value).items():
                if inspect.ismethod(inner):
                    entry["methods"][name] = parameters(inner)
                else:
                    entry["fields"].append(name)
                    queue.append((f"{path}.{name}", inner))
            found.setdefault(kind.__name__, entry | {"is_mapping": isinstance(value, Mapping)})
        elif isinstance(value, list | tuple):
            queue += [(f"{path}.{index}", inner) for index, inner in enumerate(value[:3])]
    return found


def commands():
    """Return each command's flags, with null for a switch and otherwise a list of its choices."""
    from qrgap.cli.main import cli

    found = {}
    for name, command in {"": cli, **cli.commands}.items():
        flags = found[name] = {"-h": None, "--help": None}
        for option in command.params:
            if option.param_type_name == "option":
                listed = option.metavar.split("|") if "|" in (option.metavar or "") else []
                choices = list(getattr(option.type, "choices", listed))
                for flag in option.opts + option.secondary_opts:
                    flags[flag] = None if option.is_flag else choices
    return found


def record(usage):
    with contextlib.chdir(usage.HOME / "files"):
        usage.write_files()
    interface = {"names": names(), "kinds": kinds(usage.results()), "commands": commands()}
    text = json.dumps(interface | usage.record_outputs(), indent=1)
    text = re.sub(r"\[\n[^{}]*?\n *\]", lambda found: json.dumps(json.loads(found[0])), text)
    (usage.HOME / "interface.json").write_text(text + "\n", "utf-8")


if __name__ == "__main__":
    record(importlib.import_module(f"released.usage_{sys.argv[1]}"))
