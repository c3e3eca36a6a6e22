"""Draws the manual's plots from the results of `python -m bench --record`."""

import json
from pathlib import Path

from matplotlib import pyplot, rcParams

from bench.measure import RESULTS

_IMAGES = Path(__file__).parent.parent / "docs" / "images"
_TPCH = "TPC-H: "


def main() -> None:
    rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "cohabit", "font.size": 9})
    ratios = {}
    for title, seconds in json.loads(RESULTS.read_text()).items():
        peers = {name: each for name, each in seconds.items() if "our files" not in name}
        if (ours := peers.pop("Cohabit", None)) is not None and peers:
            peer = min(peers, key=peers.__getitem__)
            ratios[title] = peer, peers[peer] / ours
    _bars("peers", {f"{t} ({peer})": r for t, (peer, r) in ratios.items() if _TPCH not in t})
    _bars("tpch", {t.removeprefix(_TPCH): r for t, (_, r) in ratios.items() if _TPCH in t})


def _bars(name: str, ratios: dict[str, float]) -> None:
    figure, axes = pyplot.subplots(figsize=(8, 0.8 + 0.27 * len(ratios)), layout="constrained")
    colours = ["#2f6fb3" if ratio >= 1 else "#e8890c" for ratio in ratios.values()]
    bars = axes.barh(list(ratios), list(ratios.values()), color=colours)
    axes.bar_label(bars, fmt="%.2f", padding=9)
    axes.axvline(1, color="#5d6b7a", linewidth=0.8, zorder=0)
    axes.set_xlabel("the fastest peer's time over Cohabit's")
    axes.invert_yaxis()
    axes.margins(x=0.1, y=0.01)
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(_IMAGES / f"{name}.svg", metadata={"Date": None, "Creator": None})


if __name__ == "__main__":
    main()
