"""The public names and their parameters. Run under a release, this prints that release's list."""

import inspect
import json

import kmdstats
from kmdstats import errors, kernels, simulation

#: Release 0.1.0 took these through **options.
MODEL_OPTIONS = {
    "kernel": "'gaussian'",
    "bandwidth": "'median'",
    "standardize": "True",
    "approximation": "'auto'",
    "rank": "None",
    "weights": "None",
    "equation_weights": "'equal'",
}
#: Results come from a fit; their constructors take internal records.
NOT_CONSTRUCTED = ("KMDResults",)


def parameters(name, function):
    """(positional, keyword-only) parameters, each as "name" or "name=default"."""
    positional, keywords = [], []
    for each in inspect.signature(function).parameters.values():
        default = repr(each.default).partition(" at 0x")[0]
        text = each.name + ("" if each.default is each.empty else f"={default}")
        if each.kind is each.VAR_KEYWORD and each.name == "options":
            keywords += [f"{option}={value}" for option, value in MODEL_OPTIONS.items()]
            keywords.append(
                "missing='drop'" if name.endswith(("formula", "kmd")) else "missing='raise'"
            )
        elif each.kind is each.KEYWORD_ONLY:
            keywords.append(text)
        elif each.kind is each.POSITIONAL_OR_KEYWORD:
            positional.append(text)
    return [positional, keywords]


def is_ours(owner, name):
    return any(name in vars(cls) for cls in owner.__mro__ if cls.__module__.startswith("kmdstats"))


def public_interface():
    """Each public name with its parameters; an error class has its bases, a value nothing."""
    found = {}
    for module in (kmdstats, kernels, simulation):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            is_error = inspect.isclass(value) and issubclass(value, Exception)
            is_called = callable(value) and not is_error and name not in NOT_CONSTRUCTED
            found[path] = parameters(name, value) if is_called else [[], []]
            if isinstance(value, dict):
                found[path] = [[], list(value)]
            for member in dir(value) if inspect.isclass(value) else ():
                if not member.startswith("_") and is_ours(value, member):
                    method = getattr(value, member)
                    is_method = inspect.isroutine(method) and not inspect.ismethoddescriptor(method)
                    found[f"{path}.{member}"] = (
                        parameters(member, method) if is_method else [[], []]
                    )
    for name, value in vars(errors).items():
        if inspect.isclass(value) and issubclass(value, Exception):
            found[f"kmdstats.errors.{name}"] = [[], [cls.__name__ for cls in value.__mro__[1:]]]
    return found


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(each)}" for name, each in public_interface().items())
    print("{\n" + ",\n".join(lines) + "\n}")
