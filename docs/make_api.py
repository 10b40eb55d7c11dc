"""Write docs/api.md from the public docstrings: python docs/make_api.py"""

import inspect
import re
from pathlib import Path

import icecal_dist as ic
from icecal_dist.demo import simulator

PAGE = Path(__file__).with_name("api.md")
HEAD = """# API reference

Each public call, with the first paragraph of its docstring and what it returns. `help(ic.calibrate)` has the
parameters and an example. Other module paths are private. `python docs/make_api.py` writes this page.
"""


def public_objects():
    """Each public function and class, by the name that users call it."""
    found = {f"ic.{name}": getattr(ic, name) for name in ic.__all__ if name != "plot"}
    found |= {f"Emulator.{name}": getattr(ic.Emulator, name) for name in ("predict", "sample")}
    found |= {f"ic.plot.{name}": getattr(ic.plot, name) for name in ic.plot.__all__}
    return found | {f"icecal_dist.demo.simulator.{name}": getattr(simulator, name) for name in ("design", "simulate")}


def entry(name, item):
    text = inspect.getdoc(item)
    summary = " ".join(text.split("\n\n")[0].split())
    lines = [f"## `{name}`", ""]
    if inspect.isfunction(item) or item is ic.Observation:
        given = [p.replace(annotation=p.empty) for p in inspect.signature(item).parameters.values() if p.name != "self"]
        lines += [f"`{name}{inspect.Signature(given)}`", ""]
    lines.append(summary)
    if returns := re.search(r"Returns\n-+\n(.*)\n((?:    .*\n)*)", text):
        lines += ["", " ".join([f"Returns `{returns[1]}`.", *returns[2].split()])]
    return "\n".join(lines) + "\n"


def page():
    return "\n".join([HEAD, *(entry(name, item) for name, item in public_objects().items())])


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
