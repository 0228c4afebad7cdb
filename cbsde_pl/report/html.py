"""The parts of a page that needs no other file, network or script."""

import base64
from collections.abc import Iterable, Sequence
from html import escape

import yaml
from matplotlib.figure import Figure

from cbsde_pl.report.style import png
from cbsde_pl.report.summary import html_table

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1c1c; background: #fff; max-width: 70rem; margin: 2rem auto;
       padding: 0 1rem; overflow-wrap: anywhere }
h2 { margin-top: 2.2rem; border-bottom: 1px solid #ddd }
img { max-width: 100% }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .15rem 1.5rem .15rem 0; text-align: left; vertical-align: top }
th { font-weight: 600; overflow-wrap: normal }
pre { background: #f5f5f5; padding: .8rem; white-space: pre-wrap; max-height: 26rem; overflow: auto }
.warning { background: #fdecea; border-left: 4px solid #b3261e; padding: .6rem .8rem }
.tables { display: flex; flex-wrap: wrap; align-items: flex-start; gap: 1.2rem 2.5rem; margin: 1rem 0 }
.tables > div { max-width: 100%; max-height: 42rem; overflow: auto }
.tables th, .tables td { white-space: nowrap; padding: .15rem .7rem }
.figures td, .figures tr:first-child th + th { text-align: right }
.tables tr:first-child th { border-bottom: 1px solid #888; position: sticky; top: 0; background: #fff }
.tables tr + tr th { font-weight: 400 }
.tables tr:nth-child(even) { background: #f5f7fa }
"""
#: A header, and then rows.
Table = Sequence[Sequence[str]]


def page(title: str, body: Iterable[str]) -> str:
    return (
        '<!doctype html>\n<html lang="en">\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{escape(title)}</title>\n<style>{_STYLE}</style>\n<body>\n<h1>{escape(title)}</h1>\n"
        + "\n".join(body)
        + "\n</body>\n</html>\n"
    )


def text(words: str) -> str:
    return f"<p>{escape(words)}</p>"


def warning(note: str) -> str:
    return f'<p class="warning">{escape(note)}</p>'


def tables(*listed: Table, figures: bool = True) -> str:
    """Side by side where they fit. Columns of ``figures`` are aligned to the right."""
    parts = "".join(f"<div>{html_table(rows, header)}</div>" for header, *rows in listed)
    return f'<div class="tables{" figures" * figures}">{parts}</div>'


def as_yaml(data: object) -> str:
    dumped = yaml.safe_dump(data, sort_keys=False, allow_unicode=True, default_flow_style=None, width=110)
    return f"<pre>{escape(dumped)}</pre>"


def image(figure: Figure, words: str) -> str:
    return f'<p><img alt="{escape(words)}" src="data:image/png;base64,{base64.b64encode(png(figure)).decode()}"></p>'
