"""What all figures share: the canvas, the colours and the handling of users' text."""

import io
import textwrap
import unicodedata
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from typing import Any

from matplotlib import font_manager, rcParams
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ft2font import FT2Font
from matplotlib.lines import Line2D
from matplotlib.text import Text

from bayes_orthant.errors import DataWarning

Style = dict[str, Any]  # Keywords of Matplotlib's functions.

MOST_COLUMNS = 10
# Okabe and Ito's colours, which the colour-blind can tell apart.
COLOURS = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"
BLUE, RED = COLOURS[:2]
INK, GREY, PALE = "#222222", "#777777", "#D9D9D9"
_DASHES = ("-", "--", "-.", ":", (0, (6, 1, 1, 1, 1, 1)), (0, (8, 3)), (0, (1, 3)))
_MARKERS = "os^Dv<PX>"


def without_guess_warnings() -> warnings.catch_warnings:
    """An axis's margins may reach where a query would warn that the data say nothing."""
    return warnings.catch_warnings(action="ignore", category=DataWarning)


def line_style(index: int, marker: bool = False) -> Style:
    """Keywords for `Axes.plot` that tell a series from its neighbours in grey print too."""
    style = {"color": COLOURS[index % len(COLOURS)], "linestyle": _DASHES[index % len(_DASHES)]}
    return style | ({"marker": _MARKERS[index % len(_MARKERS)], "markersize": 5} if marker else {})


def plain(label: object, most: int = 40) -> str:
    r"""A name as Matplotlib will draw it literally, on one line of at most `most` characters.

    >>> print(plain("$5 to $9"), plain("a long name of a column", 12))
    \$5 to \$9 a long…olumn
    """
    text = "".join(" " if unicodedata.category(c) in ("Cc", "Cs") else c for c in str(label))
    if len(text) > most:
        # Long names often differ only at the end.
        text = f"{text[: most // 2]}…{text[len(text) - (most - 1) // 2 :]}"
    if rcParams["text.parse_math"]:
        text = text.replace("$", r"\$")
    # A legend would skip a label that begins with an underscore.
    return f" {text}" if text.startswith("_") else text


class _Figure(Figure):
    """A figure that shows in a notebook without pyplot, and finds fonts for other scripts."""

    def draw(self, renderer: RendererBase) -> None:
        with self._lettering():
            super().draw(renderer)

    def savefig(self, *args: Any, **kwargs: Any) -> None:
        with self._lettering():
            super().savefig(*args, **kwargs)

    def get_tightbbox(self, *args: Any, **kwargs: Any) -> Any:
        with self._lettering():
            return super().get_tightbbox(*args, **kwargs)

    def _repr_png_(self) -> bytes:
        return png(self)

    @contextmanager
    def _lettering(self) -> Iterator[None]:
        for text in self.findobj(Text):
            text.set_usetex(False)
            if not text.get_text().isascii():
                found = filter(None, map(_family_with, text.get_text()))
                text.set_fontfamily(list(dict.fromkeys([*text.get_fontfamily(), *found])))
        with warnings.catch_warnings():
            # A character that no installed font has is drawn as a box, which says as much.
            warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not")
            yield


@dataclass(frozen=True)
class Sheet:
    """The panels to draw in: those of a new figure, or the user's axes, which may be fewer."""

    figure: Figure
    panels: list[Axes]
    own: bool = True

    @classmethod
    def grid(
        cls,
        size: tuple[float, float],
        down: int,
        across: int,
        places: Iterable[int] = (),
        widths: Sequence[float] | None = None,
    ) -> "Sheet":
        """A new figure of this size in inches, unknown to pyplot.

        It has a panel at each of the grid's `places`, counted along the rows; by default at all.
        """
        figure = _Figure(figsize=size, layout="constrained", facecolor="white")
        FigureCanvasAgg(figure)
        grid = figure.add_gridspec(down, across, width_ratios=widths)
        places = places or range(down * across)
        return cls(figure, [_tidy(figure.add_subplot(grid[k])) for k in places])

    @classmethod
    def of(
        cls,
        count: int,
        given: Sequence[Axes] = (),
        size: tuple[float, float] | None = None,
        more: int = 0,
    ) -> "Sheet":
        """A panel for each of the first `count` things and `more` others, unless axes are given."""
        if given:
            return cls(given[0].figure.figure, list(given[:count]), own=False)
        count = min(count, MOST_COLUMNS) + more
        across = 2 if count == 4 else min(count, 3)
        down = -(-count // across)
        usual = max(7.0, 3.1 * across), 4.4 if count <= 2 else 1.2 + 2.4 * down
        return cls.grid(size or usual, down, across, range(count))

    def finish(self, notes: Sequence[str], columns: int = 0) -> Figure:
        """The figure with notes above it and a legend. Of the user's, only the axes are touched.

        Users' text in the notes must have been through `plain`. `columns` is how many the data
        have.
        """
        notes = [note for note in notes if note]
        if not self.own:
            for axes in self.panels:
                axes.legend(*_entries([axes]), frameon=False, fontsize=8)
            if notes:
                self.panels[0].set_title("\n".join(notes), fontsize=9)
            return self.figure
        if (more := columns - MOST_COLUMNS) > 0:
            notes.append(f"The first {MOST_COLUMNS} columns; {more} more are left out")
        width = self.figure.get_figwidth()
        if lines := [line for note in notes for line in textwrap.wrap(note, int(14 * width))]:
            self.figure.suptitle("\n".join(lines), fontsize=9, color=INK)
        style: Style = {"ncols": max(int(width / 2.2), 2), "frameon": False, "fontsize": 9}
        self.figure.legend(*_entries(self.panels), loc="outside lower center", **style)
        return self.figure


def _entries(panels: Sequence[Axes]) -> tuple[list[Artist], list[str]]:
    """The handles and the labels of a legend that has each series of the panels once."""
    entries: dict[tuple[str, bool], Artist] = {}
    for axes in panels:
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True):
            # The same series may be a curve in one panel and marks in another.
            curve = isinstance(handle, Line2D) and handle.get_linestyle() != "None"
            entries.setdefault((label, curve), handle)
    return list(entries.values()), [label for label, _ in entries]


def adopt(figure: Figure) -> Figure:
    """A figure made elsewhere, with this module's care for users' text."""
    figure.__class__ = _Figure
    for axes in figure.axes:
        _tidy(axes).title.set(
            text=plain(axes.get_title(), 30), parse_math=rcParams["text.parse_math"]
        )
    return figure


def _tidy(axes: Axes) -> Axes:
    """The axes without their box, with small tick labels."""
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=9)
    return axes


def png(figure: Figure, dpi: float = 110) -> bytes:
    """The figure as a PNG file's bytes."""
    buffer, canvas, own_dpi = io.BytesIO(), figure.canvas, figure.dpi
    try:
        figure.set_dpi(dpi)
        # `savefig` would draw the figure twice.
        FigureCanvasAgg(figure).print_png(buffer, metadata={"Software": None})
    finally:
        figure.set_dpi(own_dpi)
        figure.set_canvas(canvas)
    return buffer.getvalue()


@cache
def _family_with(character: str) -> str | None:
    """An installed font family that can draw the character."""
    return next((name for name, font in _fonts() if font.get_char_index(ord(character))), None)


def _fonts() -> Iterator[tuple[str, FT2Font]]:
    entries = [
        entry
        for entry in font_manager.fontManager.ttflist
        if entry.style == "normal" and entry.weight in (400, "normal")
        if not any(word in entry.name for word in ("Last Resort", "Color", "cm", "STIX"))
    ]
    entries.sort(key=lambda e: (e.name != "DejaVu Sans", "Sans" not in e.name, e.name))
    for entry in entries:
        try:
            yield entry.name, font_manager.get_font(entry.fname)
        except (OSError, RuntimeError):  # Matplotlib's list outlives fonts that were removed.
            continue
