"""Each pipeline's creation time along a launch, as SVG."""
import math
from xml.sax.saxutils import escape

WIDTH, HEIGHT = 860, 430
LEFT, RIGHT, TOP, BOTTOM = 64, 836, 76, 380
TICKS = {1e-6: "1 µs", 1e-5: "10 µs", 1e-4: "100 µs", 1e-3: "1 ms", 1e-2: "10 ms", 1e-1: "100 ms"}
FRAME = 1 / 60


def height_of(seconds: float) -> float:
    low, high = math.log10(min(TICKS)), math.log10(max(TICKS))
    share = (math.log10(max(seconds, min(TICKS))) - low) / (high - low)
    return BOTTOM - min(share, 1.03) * (BOTTOM - TOP)


def label(x: float, y: float, text: str, anchor: str = "start", more: str = "") -> str:
    return f'<text x="{x:.0f}" y="{y:.0f}" text-anchor="{anchor}"{more}>{escape(text)}</text>'


def rule(seconds: float, style: str) -> str:
    return f'<path d="M{LEFT} {height_of(seconds):.0f}H{RIGHT}" {style}/>'


def draw(driver: str, cold: list[float], warm: list[float], ours: list[float]) -> str:
    """The times are in seconds."""
    count = len(cold)
    parts = [f'<rect width="{WIDTH}" height="{HEIGHT}" fill="#fff"/>',
             label(LEFT, 24, f"Creating each of {count:,} pipelines, on {driver} and a DRM shim",
                   more=' font-size="16" font-weight="bold"'),
             label((LEFT + RIGHT) / 2, BOTTOM + 40, "Pipelines, in the order of the launch",
                   "middle")]
    for seconds, text in TICKS.items():
        parts += [rule(seconds, 'stroke="#ddd"'),
                  label(LEFT - 8, height_of(seconds) + 4, text, "end")]
    for step in range(5):
        parts.append(label(LEFT + (RIGHT - LEFT) * step / 4, BOTTOM + 18,
                           f"{count * step // 4:,}", "middle"))
    series = [("Cold", "#d55e00", cold), ("Mesa's warm cache", "#777", warm),
              ("vkwarm's first launch", "#0072b2", ours)]
    for place, (name, colour, times) in enumerate(series):
        dots = "".join(f"M{LEFT + (RIGHT - LEFT) * number / count:.0f} {height_of(seconds):.0f}h0"
                       for number, seconds in enumerate(times))
        x = LEFT + 6 + 240 * place
        parts += [f'<path d="{dots}" stroke="{colour}" stroke-width="3" stroke-linecap="round" '
                  'opacity=".75"/>', f'<circle cx="{x}" cy="46" r="5" fill="{colour}"/>',
                  label(x + 10, 50, f"{name}: {sum(times) * 1e3:,.0f} ms in all")]
    parts += [rule(FRAME, 'stroke="#222" stroke-dasharray="4"'),
              label(RIGHT, height_of(FRAME) - 5, "one frame at 60 Hz", "end")]
    return "\n".join([f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {HEIGHT}" '
                      'font-family="sans-serif" font-size="13" fill="#222">', *parts, "</svg>\n"])
