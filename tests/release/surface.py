"""The public surface as plain data: ``python -m tests.release.surface`` prints it."""

import argparse
import inspect
import json

import control_secure as cs
from control_secure._cli import _parser

#: Classes that users receive but never build, so their constructors are not public.
RESULTS = ("Behavior", "Verdict", "StateEstimate", "CrossCheck", "Incident", "Result")


def parameters(function):
    return [
        f"{p.name} {p.kind.name} {'required' if p.default is p.empty else repr(p.default)}"
        for p in inspect.signature(function).parameters.values()
    ]


def surface():
    """Return the signatures, the members of classes and the command-line options."""
    calls, members = {}, {}
    for prefix, module in {
        "": cs,
        "attacks.": cs.attacks,
        "paper.": cs.paper,
        "plants.": cs.plants,
    }.items():
        for name in module.__all__:
            value = getattr(module, name)
            if callable(value) and name not in RESULTS:
                calls[prefix + name] = parameters(value)
            if inspect.isclass(value):
                names = {*vars(value), *getattr(value, "__dataclass_fields__", ())}
                members[prefix + name] = sorted(n for n in names if not n.startswith("_"))
                for member, method in vars(value).items():
                    if inspect.isfunction(method) and not member.startswith("_"):
                        calls[f"{prefix}{name}.{member}"] = parameters(method)
    (commands,) = (a for a in _parser()._actions if isinstance(a, argparse._SubParsersAction))
    options = {
        name: sorted(flag for action in parser._actions for flag in action.option_strings)
        for name, parser in commands.choices.items()
    }
    return {"calls": calls, "members": members, "options": options}


if __name__ == "__main__":
    print(json.dumps(surface(), indent=1))
