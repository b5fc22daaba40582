"""One self-contained HTML page of facts, tables and figures."""

import base64
import html
from collections.abc import Mapping, Sequence
from pathlib import Path

from pvi_dolfinx.output.reports.tables import ReportTable
from pvi_dolfinx.output.writing import write_whole

# A paragraph, a list, names with their values, a table, or a PNG file.
Content = str | list[str] | Mapping[str, str] | ReportTable | Path
Section = tuple[str, Sequence[Content]]

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 84rem; margin: 2rem auto; padding: 0 1rem; }
h1 { font-size: 1.6rem; line-height: 1.25; overflow-wrap: anywhere; }
h2 { font-size: 1.2rem; margin: 2rem 0 0.5rem; }
p { max-width: 50rem; }
dl { display: grid; grid-template-columns: fit-content(40%) 1fr; gap: 0.1rem 1rem; margin: 0; }
dt { color: #555; }
dd { margin: 0; font: 13px/1.75 ui-monospace, monospace; }
dt, dd { overflow-wrap: anywhere; }
div { overflow-x: auto; }
table { border-collapse: collapse; font-size: 13px; font-variant-numeric: tabular-nums; }
th, td { padding: 0.15rem 0.5rem; white-space: nowrap; }
th { border-bottom: 1px solid; }
.number { text-align: right; }
.words { text-align: left; }
tr:nth-child(even) { background: #f3f3f3; }
img { display: block; max-width: 100%; max-height: 50rem; }
"""


def write_report(path: Path, title: str, sections: Sequence[Section]) -> None:
    """Write sections, each a heading with its contents. Pictures are embedded."""
    parts = [f"<h1>{html.escape(title)}</h1>"]
    for heading, contents in sections:
        parts.append(f"<h2>{html.escape(heading)}</h2>")
        parts += [_element(content, heading) for content in contents]
    head = (
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{html.escape(title)}</title><style>{_STYLE}</style>"
    )
    body = "\n".join(parts)
    page = f'<!DOCTYPE html>\n<html lang="en"><head>{head}</head>\n<body>\n{body}\n</body></html>\n'
    write_whole(path, page)


def _element(content: Content, heading: str) -> str:
    if isinstance(content, ReportTable):
        return f"<div>{content.html()}</div>"
    if isinstance(content, Path):
        data = base64.b64encode(content.read_bytes()).decode()
        return f'<img alt="{html.escape(heading)}" src="data:image/png;base64,{data}">'
    if isinstance(content, Mapping):
        pairs = (f"<dt>{html.escape(k)}</dt><dd>{html.escape(v)}</dd>" for k, v in content.items())
        return f"<dl>{''.join(pairs)}</dl>"
    if isinstance(content, list):
        return "<ul>" + "".join(f"<li>{html.escape(item)}</li>" for item in content) + "</ul>"
    return f"<p>{html.escape(content)}</p>"
