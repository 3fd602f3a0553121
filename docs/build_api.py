"""Write docs/api.md from the docstrings: python docs/build_api.py"""

import inspect
import re
from functools import cached_property
from pathlib import Path

import simconf as sc

INTRODUCTION = """# API reference

Built from the docstrings by `python docs/build_api.py`. The examples assume `import simconf as sc`
and `import numpy as np`. A member's example goes on from that of its class, with `band` as under
[`Band`](#band) and `comparison` as under [`Comparison`](#comparison).
"""
GROUPS = {
    "Getting a fit": "attach ols wls logit glm nls from_estimates from_draws combine "
    "datasets.load datasets.names",
    "Procedures": "SimResults",
    "Regions": "Ellipsoid Hull Region",
    "Results": "Band Comparison Equivalence Intervals ConfidenceEllipsoid Calibration "
    "EffectiveDose RelativePotency HypothesisTest Coverage Summary",
    "Errors and storage": "SimconfError SimconfWarning restore",
}


def entries(body):
    """A numpydoc list of names with indented descriptions, as bullets."""
    for entry in re.split(r"\n(?=\S)", body):
        head, *rest = entry.splitlines()
        name, _, kind = head.partition(" : ")
        description = " ".join(map(str.strip, rest))
        yield f"- `{name}`" + (f" ({kind})" if kind else "") + (f": {description}" if rest else "")


def markdown(item):
    text = re.sub(r"`~\w+\.", "`", inspect.getdoc(item)).replace("``", "`")
    opening, *sections = re.split(r"\n\n(\w+)\n-{3,}\n", text)
    parts = [opening]
    for heading, body in zip(sections[::2], sections[1::2]):
        if heading == "Examples":
            parts.append(f"```pycon\n{body}\n```")
        else:
            shown = body if heading == "References" else "\n".join(entries(body))
            parts.append(f"**{heading}**\n\n{shown}")
    return "\n\n".join(parts)


def signature(function):
    own = inspect.signature(function).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in own if p.name != "self"]
    return str(inspect.Signature(bare))


def members(cls):
    """The public members that simconf defines: the class's own first, then inherited ones."""
    for base in cls.__mro__:
        if base.__module__.startswith("simconf"):
            for name, item in vars(base).items():
                kinds = property | cached_property
                if not name.startswith("_") and (
                    inspect.isfunction(item) or isinstance(item, kinds)
                ):
                    yield name, item, base is cls


def document(name):
    item = getattr(sc.datasets if "." in name else sc, name.split(".")[-1])
    if not inspect.isclass(item):
        return [f"### {name}", f"`{name}{signature(item)}`", markdown(item)]
    parts, inherited = [f"### {name}", markdown(item)], []
    for member, value, own in members(item):
        if own or name == "Band" or member in ("sets", "region"):
            call = [f"`{member}{signature(value)}`"] if inspect.isfunction(value) else []
            parts += [f"#### {name}.{member}", *call, markdown(value)]
        else:
            inherited.append(f"[`{member}`](#band{member})")
    return parts + [f"As for a band, it also has {', '.join(inherited)}."] * bool(inherited)


def page():
    parts = [INTRODUCTION.strip()]
    for heading, names in GROUPS.items():
        parts += [f"## {heading}", *(part for name in names.split() for part in document(name))]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(page(), encoding="utf-8")
