"""Studies and emulators as HTML, for notebooks."""

from collections.abc import Mapping
from html import escape

import pandas as pd


def card(title: str, facts: Mapping[str, object], parameters: pd.DataFrame) -> str:
    """A title, a table of facts, and the parameters. Users' text is escaped, and kept from MathJax."""
    left = 'style="text-align:left"'
    rows = "".join(f"<tr><th {left}>{escape(k)}</th><td {left}>{escape(str(v))}</td></tr>" for k, v in facts.items())
    table = parameters.rename_axis(None).to_html(border=0, float_format="{:.6g}".format)
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><b>{escape(title)}</b>'
        f'<div style="display:flex;flex-wrap:wrap;gap:0 2em;align-items:start"><table>{rows}</table>{table}</div></div>'
    )
