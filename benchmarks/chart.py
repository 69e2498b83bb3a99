"""Draw the ratios that benchmarks.compare wrote.

python -m benchmarks.chart one-node.json three-nodes.json > docs/performance.svg
"""

import json
import math
import sys
from pathlib import Path

SERIES = (("One node", "#8bb8e8"), ("Three nodes", "#1f5fa8"))
LEFT, TOP, ROW, PER_DOUBLING = 130, 44, 32, 90


def x_of(ratio: float) -> float:
    return LEFT + PER_DOUBLING * math.log2(2 * max(ratio, 0.5))


def draw(runs: list[dict[str, float]]) -> str:
    doublings = math.ceil(math.log2(max(ratio for run in runs for ratio in run.values())))
    width, bottom = x_of(2**doublings) + 50, TOP + ROW * len(runs[0])
    shapes = [f'<rect width="{width}" height="{bottom + 48}" fill="#fff"/>']
    for ratio in (2**power for power in range(doublings + 1)):
        shapes.append(
            f'<path d="M{x_of(ratio)} {TOP - 4}V{bottom}" stroke="{"#333" if ratio == 1 else "#ddd"}"/>'
        )
        shapes.append(f'<text x="{x_of(ratio)}" y="{bottom + 16}" text-anchor="middle">{ratio}×</text>')
    for at, ((label, colour), run) in enumerate(zip(SERIES, runs, strict=True)):
        shapes.append(f'<path d="M{LEFT + 120 * at} 20h14" stroke="{colour}" stroke-width="12"/>')
        shapes.append(f'<text x="{LEFT + 120 * at + 20}" y="24">{label}</text>')
        for row, ratio in enumerate(run.values()):
            y = TOP + ROW * row + 8 + 13 * at
            shapes.append(f'<path d="M{x_of(1)} {y}H{x_of(ratio):.0f}" stroke="{colour}" stroke-width="12"/>')
            shapes.append(
                f'<text x="{x_of(max(ratio, 1)) + 4:.0f}" y="{y + 4}" font-size="11">{ratio:.1f}</text>'
            )
    for row, name in enumerate(runs[0]):
        shapes.append(f'<text x="{LEFT - 8}" y="{TOP + ROW * row + 19}" text-anchor="end">{name}</text>')
    shapes.append(
        f'<text x="{LEFT}" y="{bottom + 38}">Times the rate of CouchDB, on a logarithmic scale</text>'
    )
    size = f'viewBox="0 0 {width} {bottom + 48}" width="{width}"'
    opening = (
        f'<svg xmlns="http://www.w3.org/2000/svg" {size} font-family="sans-serif" font-size="13" fill="#222">'
    )
    return "\n".join([opening, *shapes, "</svg>"])


if __name__ == "__main__":
    print(draw([json.loads(Path(name).read_text()) for name in sys.argv[1:]]))
