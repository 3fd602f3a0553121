"""Links that plain Markdown cannot have: from calls to the reference, and to the gallery.

A plain word in backticks, such as ``groups`` or ``power``, is as likely to be a keyword, a column
or another library's name as one of our methods. So it is linked only when written with its owner.
"""

import inspect
import re
from collections import Counter

from docutils import nodes
from sphinx import addnodes

import simconf

CALL = re.compile(r"([\w.]+)(?:\(.*)?")
#: What the pages call an object of each class.
VARIABLES = {"SimResults": "fit", "Band": "band", "Plan": "plan"}
#: Plain words that the manual uses only for these functions.
RESERVED = {"attach", "calibrate", "combine", "nls"}


def targets():
    """Each way of writing a public name that can mean nothing else, with its full name."""
    methods = [
        (name, member)
        for name in simconf.__all__
        if inspect.isclass(item := getattr(simconf, name))
        for member, value in vars(item).items()
        if inspect.isfunction(value) and not member.startswith("_")
    ]
    counts = Counter(member for _, member in methods)
    bare = {name: name for name in simconf.__all__}
    qualified = {f"sc.{name}": name for name in simconf.__all__}
    for name, member in methods:
        for owner in (name, VARIABLES.get(name, name)):
            qualified[f"{owner}.{member}"] = f"{name}.{member}"
        if name == "SimResults" or counts[member] == 1:
            bare[member] = f"{name}.{member}"
    clear = {w: name for w, name in bare.items() if "_" in w or w[0].isupper() or w in RESERVED}
    return {written: f"simconf.{name}" for written, name in (clear | qualified).items()}


def link_calls(app, doctree):
    if app.env.doc2path(app.env.docname).suffix != ".md":
        return
    known = targets()
    if app.env.docname == "from-r":
        # Here a bare name may be R's, as joint_tests is.
        known = {written: name for written, name in known.items() if "." in written}
    for code in list(doctree.findall(nodes.literal)):
        call = CALL.fullmatch(code.astext())
        if call and call[1] in known and isinstance(code.parent, nodes.paragraph):
            link = addnodes.pending_xref(
                "", code.deepcopy(), refdomain="py", reftype="obj", reftarget=known[call[1]]
            )
            code.replace_self(link)


def unlink_parameters(app, what, name, item, options, lines):
    """In a docstring, Sphinx would link the parameter `power` to the method of that name."""
    if inspect.isfunction(item):
        for parameter in inspect.signature(item).parameters:
            lines[:] = [re.sub(rf"(?<!`)`{parameter}`(?!`)", r"`\g<0>`", line) for line in lines]


def link_examples(app, docname, source):
    source[0] = re.sub(r"\.\./examples/(\w+)\.py\)", r"gallery/\1.rst)", source[0])
    source[0] = source[0].replace("../examples)", "gallery/index.rst)")


def setup(app):
    app.connect("source-read", link_examples)
    app.connect("doctree-read", link_calls)
    app.connect("autodoc-process-docstring", unlink_parameters)
