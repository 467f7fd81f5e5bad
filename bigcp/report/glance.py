"""A result as a notebook shows it: its summary, and a picture."""

from base64 import b64encode
from collections.abc import Mapping, Sequence
from html import escape
from io import BytesIO

from matplotlib.figure import Figure

from bigcp.report import charts
from bigcp.report.excerpt import Excerpt

_CELL = '<td style="text-align: left; white-space: pre-line">'
_NO_MATHS = "tex2jax_ignore mathjax_ignore"  # a name may hold dollar signs


def html(sizes: str, facts: Sequence[tuple[str, str]], parts: Mapping[str, Excerpt]) -> str:
    rows = "".join(f"<tr><th>{label}</th>{_CELL}{escape(text)}</td></tr>" for label, text in facts)
    summary = f"<p><b>bigcp.Result</b> {escape(sizes)}</p><table>{rows}</table>"
    return f'<div class="{_NO_MATHS}">{summary}{_picture(parts)}</div>'


def _picture(parts: Mapping[str, Excerpt]) -> str:
    if not parts:
        return ""
    file = BytesIO()
    charts.before_and_after(parts, Figure(layout="constrained")).savefig(file, format="png", dpi=80)
    url = "data:image/png;base64," + b64encode(file.getvalue()).decode()
    about = "A plane before and after, and its residual"
    return f'<img src="{url}" alt="{about}" style="max-width: 100%">'
