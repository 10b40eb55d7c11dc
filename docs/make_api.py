"""Write docs/api.md from the public docstrings: python docs/make_api.py"""

import inspect
import re
from pathlib import Path

import icecal_dist as ic
from icecal_dist.demo import river, simulator

PAGE = Path(__file__).with_name("api.md")
HEAD = """# API reference

These are the public calls, after `import icecal_dist as ic`. Other module paths are private. Most arguments,
including those shown as `...`, are [keys of study.toml](settings.md#studytoml). `help(ic.calibrate)` has more detail,
and an example. `python docs/make_api.py` writes this page.
"""
_MOST_ARGUMENTS = 20  # beyond this, the manual has a table of them


def sections():
    """Each public function and class, by its heading and the name that users call it."""
    top = {f"ic.{name}": getattr(ic, name) for name in ic.__all__ if name != "plot"}
    calls = {name: item for name, item in top.items() if inspect.isfunction(item)}
    classes = {name: item for name, item in top.items() if name not in calls}
    methods = {f"Emulator.{name}": getattr(ic.Emulator, name) for name in ("predict", "sample")}
    figures = {f"ic.plot.{name}": getattr(ic.plot, name) for name in ic.plot.__all__}
    toys = {f"icecal_dist.demo.simulator.{name}": getattr(simulator, name) for name in ("design", "simulate")}
    toys["icecal_dist.demo.river.simulate"] = river.simulate
    return {"Calls": calls | methods, "Classes": classes, "Figures": figures, "Toy simulators": toys}


def public_objects():
    return {name: item for section in sections().values() for name, item in section.items()}


def signature(item):
    if not inspect.isfunction(item) and item is not ic.Observation:
        return ""
    given = [p.replace(annotation=p.empty) for p in inspect.signature(item).parameters.values() if p.name != "self"]
    if len(given) > _MOST_ARGUMENTS:
        return f"({', '.join(str(p) for p in given if p.kind != p.KEYWORD_ONLY)}, ...)"
    return str(inspect.Signature(given)).replace(repr(print), "print")


def entry(name, item):
    text = inspect.getdoc(item)
    summary = " ".join(text.split("\n\n")[0].split())
    summary = re.sub(r"See docs/(\S+md)", r"See [\1](\1)", summary)
    line = f"- **`{name}{signature(item)}`** {summary}"
    returns = re.search(r"Returns\n-+\n(.*)\n((?:    .*\n)+)", text)
    if returns:
        line += f" Returns `{returns[1]}`. {' '.join(returns[2].split())}"
    return line


def page():
    parts = [HEAD]
    for heading, items in sections().items():
        parts.append(f"## {heading}\n")
        if heading == "Figures":
            parts.append("Each returns a matplotlib `Figure`, whose `table` holds the numbers that it draws.\n")
        parts.append("".join(f"{entry(name, item)}\n" for name, item in items.items()))
    return "\n".join(parts)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
