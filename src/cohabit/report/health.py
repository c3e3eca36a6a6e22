"""What is wrong with a store, with the commands that mend it; and what a failure would cost."""

import shlex
from collections import defaultdict
from collections.abc import Iterator
from random import Random

from cohabit.common.markup import Markup, joined, table, tag
from cohabit.common.units import counted, format_bytes, format_chance
from cohabit.files.upkeep.check import Problem
from cohabit.placement.risk import sampled_loss
from cohabit.report.facts import ReportData
from cohabit.tables.describe import backup_summary

_REPAIR = "cohabit repair"
_KINDS = {
    "lost": ("Files that cannot be read", "Bring their nodes back, then", _REPAIR),
    "replica": ("Replicas that are bad, missing or down", "", _REPAIR),
    "short": ("Files with too few replicas", "", _REPAIR),
    "unsafe": ("Files on too few hosts, racks or regions", "", _REPAIR),
    "draining": ("Replicas on a node that is draining", "", _REPAIR),
    "scattered": ("Locators that are not colocated", "", _REPAIR),
    "directory": ("Runs with a damaged key directory", "", _REPAIR),
    "text": ("Runs with text that is not UTF-8", "To remove those rows,", "cohabit delete"),
    "journal": ("The journal has too few copies", "", _REPAIR),
    "outdated": ("Disks that are old copies", "", _REPAIR),
    "fork": ("The journal has forked", "To bring the other branch back,", "cohabit recover"),
    "missed": ("Changes that a recovery left out", "To give them up,", "cohabit vacuum --force"),
}
_MOST_LISTED = 20
_TRIALS = 2000


def health(facts: ReportData) -> Markup:
    report, rows = facts.health, list(_findings(facts))
    checked = "sizes" if facts.is_quick else "checksums"
    counts = f"{counted(report['files'], 'file')}, {counted(report['replicas'], 'replica')}"
    verdict = tag(
        "p",
        tag("b", report["state"]),
        f" {counts}; their {checked} were checked",
        class_=f"verdict {report['state']}",
    )
    backup = backup_summary(facts.status)
    about = tag("p", f"{backup[0].upper()}{backup[1:].replace('`', '')}.") if backup else ""
    return joined([verdict, about, table(["Finding", "What mends it"], rows) if rows else ""])


def risk(facts: ReportData) -> Markup:
    """Render the risk of losing data when nodes fail, given the replicas that are good now."""
    bad = {
        (each["name"], each["node"])
        for each in facts.health["problems"]
        if each["kind"] == "replica"
    }
    lost = {each["name"] for each in facts.health["problems"] if each["kind"] == "lost"}
    good = (
        tuple(n for n in f.nodes if (f.name, n) not in bad)
        for f in facts.files
        if f.name not in lost
    )
    up = [node["name"] for node in facts.status["nodes"] if node["up"]]
    sets = [nodes for nodes in good if nodes and len(nodes) <= len(up)]
    rows = []
    for failed in range(1, min(facts.status["replicas"] + 3, len(up)) + 1):
        loss = sampled_loss(sets, up, failed, _TRIALS, Random(0))
        rows.append(
            (failed, format_chance(loss.probability), f"{loss.files:,.1f}" if loss.files else "-")
        )
    header = ["Nodes that fail together", "Chance of losing a file", "Files lost then"]
    distinct = counted(len(set(sets)), "set")
    about = f"For nodes drawn at random. The good replicas are on {distinct} of nodes."
    return joined([tag("p", about), table(header, rows, numbers=(0, 1, 2))])


def _findings(facts: ReportData) -> Iterator[tuple[Markup, Markup]]:
    def fix(command: str, before: str = "") -> Markup:
        return joined([f"{before} ", tag("code", command)])

    by_kind: dict[str, list[Problem]] = defaultdict(list)
    for problem in facts.health["problems"]:
        by_kind[problem["kind"]].append(problem)
    for kind, problems in by_kind.items():
        title, before, command = _KINDS[kind]
        lines = [
            f"{' on '.join(filter(None, (p['name'], p['node'])))}: {p['detail']}" for p in problems
        ]
        yield _listed(title, lines), fix(command, before)
    if down := facts.health["nodes_down"]:
        remove = f"cohabit node remove {shlex.quote(down[0])} --force"
        yield _listed("Nodes that are down", down), fix(remove, "Bring them back; or for each,")
    due = {
        table["group"]: table["name"] for table in facts.status["tables"] if table["rebucket_to"]
    }
    for group, name in due.items():
        yield (
            joined([f"The group {group} has too few buckets"]),
            fix(f"cohabit rebucket {shlex.quote(name)}"),
        )
    if replaced := facts.status["replaced_bytes"]:
        yield joined([f"Replaced files take {format_bytes(replaced)}"]), fix("cohabit vacuum")


def _listed(title: str, lines: list[str]) -> Markup:
    more = [f"and {len(lines) - _MOST_LISTED:,} more, which cohabit check --json lists"]
    shown = lines[:_MOST_LISTED] + (more if len(lines) > _MOST_LISTED else [])
    return tag(
        "details",
        tag("summary", f"{title}: {len(lines):,}"),
        tag("ul", *(tag("li", each) for each in shown)),
    )
