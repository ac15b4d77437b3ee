"""Draws a rate over time as SVG."""

import html
import math
from collections.abc import Sequence

WIDTH, HEIGHT, LEFT, RIGHT, TOP, BOTTOM = 640, 320, 56, 16, 52, 40


def draw(title: str, rates: Sequence[tuple[float, float]], marks: Sequence[tuple[float, str]]) -> str:
    """Both lists are of seconds, with the rate then or with a label for what starts then."""
    end, most = rates[-1][0], max(rate for _, rate in rates)
    power = 10 ** math.floor(math.log10(most / 6))
    step = next(digit * power for digit in (1, 2, 5, 10) if digit * power * 6 >= most)
    ticks = [step * count for count in range(math.ceil(most / step) + 1)]

    def x(seconds: float) -> float:
        return round(LEFT + seconds / end * (WIDTH - LEFT - RIGHT), 1)

    def y(rate: float) -> float:
        return round(HEIGHT - BOTTOM - rate / ticks[-1] * (HEIGHT - TOP - BOTTOM), 1)

    def text(left: float, top: float, words: str, anchor: str) -> str:
        return f'<text x="{left}" y="{top}" text-anchor="{anchor}">{html.escape(words)}</text>'

    parts = ['<rect width="100%" height="100%" fill="white"/>', text(WIDTH / 2, 20, title, "middle")]
    for tick in ticks:
        parts.append(f'<path d="M{LEFT} {y(tick)}H{x(end)}" stroke="#ddd"/>')
        parts.append(text(LEFT - 6, y(tick) + 4, f"{tick / 1000:g}k", "end"))
    for seconds, label in marks:
        parts.append(f'<path d="M{x(seconds)} {TOP - 16}V{y(0)}" stroke="#888" stroke-dasharray="3"/>')
        parts.append(text(x(seconds) + 4, TOP - 6, label, "start"))
    parts += [text(x(seconds), y(0) + 16, f"{seconds} s", "middle") for seconds in range(0, int(end) + 1, 5)]
    points = " ".join(f"{x(seconds)},{y(rate)}" for seconds, rate in rates)
    parts.append(f'<polyline points="{points}" fill="none" stroke="#0072b2" stroke-width="2"/>')
    frame = f'xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {HEIGHT}" width="{WIDTH}"'
    return "\n".join([f'<svg {frame} font-family="sans-serif" font-size="12">', *parts, "</svg>\n"])
