"""Figures as Markdown tables, as docs/performance.md has them."""
import statistics
from collections.abc import Iterator

from figures import Figure, show


def table(heads: list[str], sides: str, rows: list[list[str]]) -> str:
    """`sides` has an l or an r for each column."""
    rule = "|" + "".join("--:|" if side == "r" else "---|" for side in sides)
    lines = [f"| {' | '.join(cells)} |" for cells in (heads, *rows)]
    return "\n".join([lines[0], rule, *lines[1:]])


def listing(title: str, figures: list[Figure]) -> str:
    def cells(figure: Figure) -> list[str]:
        ours = show(figure.ours, figure.unit)
        if not figure.theirs:
            return [ours, "", "", ""]
        return [ours, figure.peer, show(figure.theirs, figure.unit), figure.ratio()]

    return table([title, "vkwarm", "Against", "", "Ratio"], "lrlrr",
                 [[figure.what, *cells(figure)] for figure in figures])


def grid(title: str, figures: list[Figure]) -> str:
    """A column for each case, with ratios, or our own median where there is no peer."""
    cells = {(figure.what, figure.case): f"{figure.value():.2f}" if figure.theirs
             else show([statistics.median(figure.ours)], figure.unit) for figure in figures}
    cases = list(dict.fromkeys(figure.case for figure in figures))
    return table([title, *cases], "l" + "r" * len(cases),
                 [[what, *(cells.get((what, case), "") for case in cases)]
                  for what in dict.fromkeys(figure.what for figure in figures)])


def lay_out(figures: list[Figure]) -> Iterator[str]:
    """Of figures that have cases, the first case in full, and then a grid for each driver."""
    if not figures:
        return
    first = figures[0]
    place = (first.driver, first.case)
    yield listing(", ".join(place) if first.case else "What",
                  [figure for figure in figures if (figure.driver, figure.case) == place])
    for driver in dict.fromkeys(figure.driver for figure in figures if figure.case):
        yield grid(driver, [figure for figure in figures if figure.driver == driver])
