"""Jobs for the report's tests, and a reader for its pages."""

from contextlib import contextmanager
from functools import cache
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest

from app.report import canvas, page, render_report
from solver_core import SolveError, parse_job, run
from tests.service.support import small_job

TUTORIAL = (Path(__file__).parents[2] / "docs/tutorial.md").read_text(encoding="utf-8")
AS_BROWSER = {"Accept": "text/html,application/xhtml+xml,*/*;q=0.8"}
# Each would break a page, a plot or a spreadsheet that took it for anything but text.
AWKWARD = {
    "name": "<script>document.title='ran'</script>{{ 7*7 }}",
    "es-sop": '=1+1,"</title></svg><img src=x>',
    "estate": r"$\frac{$",
    "farm": "_$x^2$ 変電所",
    "town": "<b>&amp;-->",
    "town-cable": "<i>$a$</i>",
    "currency": "$<u>$",
}


def renamed(data):
    if isinstance(data, dict):
        return {key: renamed(value) for key, value in data.items()}
    if isinstance(data, list):
        return [renamed(value) for value in data]
    return AWKWARD.get(data, data) if isinstance(data, str) else data


def awkward(job):
    return renamed(job | {"name": "name", "prices": job["prices"] | {"currency": "currency"}})


def outcome(data):
    """The arguments of render_report."""
    job, log = parse_job(data), []
    try:
        return job, run(job, log.append), None, log
    except SolveError as failure:
        return job, None, failure.error, log


@cache
def small_outcome():
    return outcome(small_job())


def report(data):
    return Document(render_report(*outcome(data)))


def verdict_of(job, result):
    """The top of the page alone, since its plots take most of a page's time."""
    with pytest.MonkeyPatch.context() as patch:
        for sections in ("_result_sections", "solver_sections"):
            patch.setattr(page, sections, lambda *_: [])
        return Document(render_report(job, result)).sections["verdict"]


@contextmanager
def recorded_panels():
    """Every panel that is drawn meanwhile, by the start of its title."""
    found, add_panel = {}, canvas.add_panel

    def recording(figure, title, *place):
        found[title.split(",")[0]] = add_panel(figure, title, *place)
        return found[title.split(",")[0]]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(canvas, "add_panel", recording)
        yield found


def has_line(axes, x, y):
    wanted = np.array([x, y], dtype=float).T
    lines = [line.get_xydata() for line in axes.lines]
    return any(line.shape == wanted.shape and np.allclose(line, wanted, equal_nan=True) for line in lines)


def has_steps(axes, values):
    return has_line(axes, [0, 1, 1, 2, 2, 3, 3, 4, 4, 5, 5, 6], np.repeat(values, 2))


class Document(HTMLParser):
    """A page's tags, attributes and table rows, and its text by section."""

    def __init__(self, html):
        super().__init__()
        self.html, self.tags, self.attributes, self.rows, self.plot_labels = html, [], [], [], []
        self.sections, self._section, self._tag = {"": ""}, "", ""
        self._in_cell = False
        self.feed(html)
        self.text = " ".join(self.sections.values())

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.attributes += attributes
        self._tag = tag
        if tag == "section":
            self._section = dict(attributes).get("id", "")
            self.sections.setdefault(self._section, "")
        elif tag == "tr":
            self.rows.append([])
        elif tag in ("td", "th"):
            self.rows[-1].append("")
            self._in_cell = True

    def handle_endtag(self, tag):
        self._tag = ""
        self._in_cell &= tag not in ("td", "th")
        if tag == "section":
            self._section = ""

    def handle_data(self, data):
        data = data.replace("\xa0", " ").replace("−", "-")
        if self._in_cell:
            self.rows[-1][-1] += data
        elif self._tag == "text":
            self.plot_labels.append(data)
        if self._tag != "style" and data.strip():
            self.sections[self._section] += f"{data.strip()} "

    def links(self):
        return [value for name, value in self.attributes if name == "href"]
