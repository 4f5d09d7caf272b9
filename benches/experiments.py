"""The paper's experiments for DagHetPart and auto. Usage: experiments.py DAGSTOW PICTURE

The folder of the benchmark suites must be on PYTHONPATH.
"""

import sys
import tempfile
from functools import cache
from pathlib import Path
from statistics import geometric_mean
from typing import NamedTuple

import matplotlib.pyplot as plt
import run
from instances import suite


class Setting(NamedTuple):
    cluster: str = "default"
    bandwidth: float = 1
    work: int = 1


EXPERIMENTS = {
    "Nodes": {"18": Setting("small"), "36": Setting(), "60": Setting("large")},
    "Heterogeneity": {
        "none": Setting("nohet"),
        "less": Setting("lesshet"),
        "default": Setting(),
        "more": Setting("morehet"),
    },
    "Bandwidth": {str(beta): Setting(bandwidth=beta) for beta in [0.1, 0.5, 1, 2, 5]},
    "Work": {"1x": Setting(), "4x": Setting(work=4)},
}
COLORS = {"daghetpart": "#d9542b", "auto": "#3f77bd"}


@cache
def makespans(setting: Setting, algorithm: str) -> dict[str, float]:
    flags = [f"--cluster={setting.cluster}", f"--bandwidth={setting.bandwidth}"]
    arguments = run.arguments([sys.argv[1], "--model=block", f"--algorithm={algorithm}", *flags])
    found = {}
    with tempfile.TemporaryDirectory() as folder:
        for workflow in suite("paper", "-(200|1000|4000)$"):
            for task in workflow["tasks"]:
                task["work"] *= setting.work
            row = run.measure(arguments, workflow, {}, Path(folder))
            if "error" in row:
                sys.exit(f"{row['instance']}: {row['error']}")
            if "makespan" in row:
                found[row["instance"]] = row["makespan"]
    return found


def speedup(setting: Setting, algorithm: str) -> float:
    """Over DagHetMem in the same setting, on the workflows that all three map."""
    baseline, own = makespans(setting, "daghetmem"), makespans(setting, algorithm)
    common = set(baseline).intersection(*(makespans(setting, other) for other in COLORS))
    mean = geometric_mean(baseline[name] / own[name] for name in common)
    print(f"{setting} {algorithm}: {mean:.2f} on {len(common)} workflows", flush=True)
    return mean


def main() -> None:
    widths = [len(settings) for settings in EXPERIMENTS.values()]
    figure, panels = plt.subplots(1, len(widths), figsize=(11, 3), sharey=True, width_ratios=widths)
    for panel, (title, settings) in zip(panels, EXPERIMENTS.items(), strict=True):
        for shift, (algorithm, color) in zip([-0.2, 0.2], COLORS.items(), strict=True):
            heights = [speedup(setting, algorithm) for setting in settings.values()]
            places = [index + shift for index in range(len(settings))]
            bars = panel.bar(places, heights, 0.4, color=color, label=algorithm)
            panel.bar_label(bars, fmt="%.1f", fontsize=8)
        panel.set_xticks(range(len(settings)), list(settings))
        panel.set_title(title)
        panel.spines[["top", "right"]].set_visible(False)
    panels[0].set_ylabel("Speed-up over DagHetMem")
    panels[0].legend(frameon=False, loc="upper left")
    figure.savefig(sys.argv[2], dpi=110, bbox_inches="tight")


if __name__ == "__main__":
    main()
