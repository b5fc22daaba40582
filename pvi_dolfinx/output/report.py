"""One self-contained HTML page of tables and figures."""

import base64
import html
from collections.abc import Sequence
from pathlib import Path

from pvi_dolfinx.output.tables import Table

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 76rem; margin: 2rem auto; padding: 0 1rem; }
div { overflow-x: auto; }
table { border-collapse: collapse; font-size: 13px; font-variant-numeric: tabular-nums; }
th, td { padding: 0.15rem 0.55rem; text-align: right; white-space: nowrap; }
th { border-bottom: 1px solid; }
tr:nth-child(even) { background: #f3f3f3; }
img { max-width: 100%; }
"""


def write_report(
    path: Path, title: str, sections: Sequence[tuple[str, str | Table | Path]]
) -> None:
    """Each section is a heading with a paragraph, a table or a PNG file, which is embedded."""
    parts = [f"<h1>{html.escape(title)}</h1>"]
    for heading, content in sections:
        parts.append(f"<h2>{html.escape(heading)}</h2>")
        if isinstance(content, Table):
            parts.append(f"<div>{content.html()}</div>")
        elif isinstance(content, Path):
            data = base64.b64encode(content.read_bytes()).decode()
            parts.append(f'<img alt="{html.escape(heading)}" src="data:image/png;base64,{data}">')
        else:
            parts.append(f"<p>{html.escape(content)}</p>")
    head = f'<meta charset="utf-8"><title>{html.escape(title)}</title><style>{_STYLE}</style>'
    body = "\n".join(parts)
    page = f'<!DOCTYPE html>\n<html lang="en"><head>{head}</head>\n<body>\n{body}\n</body></html>\n'
    path.write_text(page, encoding="utf-8")
