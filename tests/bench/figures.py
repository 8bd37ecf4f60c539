"""Samples, and what is said of them."""
import dataclasses
import math
import statistics
from collections.abc import Callable
from typing import TypeVar

Sample = TypeVar("Sample")
MIB = 1 << 20
# For each unit, the sizes to show it in, largest first.
SCALES: dict[str, list[tuple[float, str]]] = {
    "s": [(1, " s"), (1e-3, " ms"), (1e-6, " µs")],
    "B": [(1e9, " GB"), (1e6, " MB"), (1e3, " kB"), (1, " B")],
    "MiB": [(MIB, " MiB")],
    "/s": [(1e6, " M/s"), (1e3, " k/s"), (1, "/s")],
    "": [(1, "")],
}


def interleave(rounds: int, *sides: Callable[[], Sample]) -> list[list[Sample]]:
    """Each side's samples. A different side goes first in each round."""
    samples: list[list[Sample]] = [[] for _ in sides]
    for turn in range(rounds):
        for step in range(len(sides)):
            side = (turn + step) % len(sides)
            samples[side].append(sides[side]())
    return samples


def show(samples: list[float], unit: str) -> str:
    middle = statistics.median(samples)
    size, name = next((scale for scale in SCALES[unit] if abs(middle) >= scale[0]),
                      SCALES[unit][-1])

    def number(value: float) -> str:
        return f"{value / size:.3g}" if abs(value / size) < 999 else f"{value / size:.0f}"

    spread = f" [{number(min(samples))}, {number(max(samples))}]" if len(samples) > 1 else ""
    return f"{number(middle)}{name}{spread}"


def median_bounds(samples: list[float]) -> tuple[float, float] | None:
    """The samples between which the true median lies with 95% confidence, if there are enough."""
    count, ranked = len(samples), sorted(samples)
    outside = sum(sum(math.comb(count, below) for below in range(rank + 1)) * 40 <= 2**count
                  for rank in range(count))
    return (ranked[outside - 1], ranked[-outside]) if outside else None


@dataclasses.dataclass
class Figure:
    """With a peer, the limits are on the median of the rounds' ratios, as the machine's speed
    drifts less within a round than between rounds. Without one, they are on our own median."""
    what: str
    unit: str
    ours: list[float]
    peer: str = ""
    theirs: list[float] = dataclasses.field(default_factory=list)
    at_most: float | None = None
    at_least: float | None = None
    paired: bool = True  # False divides by the peer's median, for samples that may be near zero
    driver: str = ""  # these two place it in a grid; see tables.py
    case: str = ""

    def ratios(self) -> list[float]:
        bases = self.theirs
        if not self.paired or len(bases) != len(self.ours):
            bases = [statistics.median(bases)] * len(self.ours)
        return [ours / base if base > 0 else math.inf for ours, base in zip(self.ours, bases)]

    def value(self) -> float:
        return statistics.median(self.ratios() if self.theirs else self.ours)

    def holds(self) -> bool | None:
        if self.at_most is not None:
            return self.value() <= self.at_most
        return None if self.at_least is None else self.value() >= self.at_least

    def ratio(self) -> str:
        bounds = self.paired and median_bounds(self.ratios())
        return f"{self.value():.3g}x" + (f" [{bounds[0]:.3g}, {bounds[1]:.3g}]" if bounds else "")

    def limit(self) -> str:
        for words, limit in (("at most", self.at_most), ("at least", self.at_least)):
            if limit is not None:
                return f"{words} {f'{limit:g}x' if self.theirs else show([limit], self.unit)}"
        return ""

    def describe(self, holds: bool | None) -> str:
        line = show(self.ours, self.unit)
        if self.theirs:
            line += f"; {self.peer}: {show(self.theirs, self.unit)}; {self.ratio()}"
        if self.limit():
            line += f" ({self.limit()})"
        verdict = {True: "holds", False: "MISSES", None: ""}[holds]
        place = f"{self.driver}, {self.case}: " if self.case else ""
        return f"{verdict:7}{place}{self.what}\n{'':9}{line}"
