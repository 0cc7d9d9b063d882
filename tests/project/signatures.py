"""The public interface as JSON. Run it to print the interface of the installed library."""

import inspect
import json

import infimum as im

# What calls return without its class being exported, and the members that the manual gives for each.
RETURNED = {
    "search": "init step ask tell",
    "state": "x fun nfev njev nit status",
    "info": "x value fun nfev nit improved",
    "domain": "dim draw extent chord contains decode encode",
}
# The other members of these serve the library itself.
MEMBERS = {
    im.Method: "bind propose start update prepare minima uses_gradient needs_uniform_law needs_continuum "
    "draws_independently uses_residuals block start_block in_blocks has_enough",
    im.Problem: "fun domain args noisy",
}


def parameters(function):
    try:
        listed = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in listed]


def members(cls):
    names = {*dir(cls), *getattr(cls, "__dataclass_fields__", ()), *inspect.get_annotations(cls)}
    if hasattr(cls, "chord"):
        return names & {*RETURNED["domain"].split(), "lower", "upper", "center", "radius", "matrix"}
    for base, listed in MEMBERS.items():
        if issubclass(cls, base):
            return names & {*listed.split(), *getattr(cls, "__dataclass_fields__", ())}
    return {name for name in names if not name.startswith("_") and not hasattr(int, name) and not hasattr(tuple, name)}


def interface():
    found = {"Status": {status.name: int(status) for status in im.Status}}
    for prefix in ("", "inference.", "plot.", "problems.", "theory."):
        module = getattr(im, prefix[:-1]) if prefix else im
        for name in module.__all__:
            value = getattr(module, name)
            if value is im.Status or inspect.ismodule(value):
                continue
            found[prefix + name] = parameters(value.__init__ if inspect.isclass(value) else value)
            for member in members(value) if inspect.isclass(value) else ():
                function = inspect.getattr_static(value, member, None)
                found[f"{prefix}{name}.{member}"] = parameters(function) if inspect.isfunction(function) else None
    search = im.SolisWets().bind(im.problems.sphere(1))
    state, info = search.step(search.init(0), 0)
    for name, value in {"search": search, "state": state, "info": info}.items():
        for member in RETURNED[name].split():
            function = getattr(value, member)
            found[f"{name}.{member}"] = parameters(function) if inspect.ismethod(function) else None
    return found


if __name__ == "__main__":
    print("{\n" + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in sorted(interface().items())) + "\n}")
