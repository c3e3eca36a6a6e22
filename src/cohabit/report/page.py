"""The page, which needs no other file and runs no script."""

from datetime import UTC, datetime
from importlib.resources import files
from pathlib import Path

from cohabit.common.feedback import Progress
from cohabit.common.markup import Markup, document, tag
from cohabit.common.units import counted, format_bytes
from cohabit.files.output_files import writing_outside
from cohabit.files.runtime.cluster import Cluster
from cohabit.report import buckets, health, placement
from cohabit.report.facts import ReportData, gather


def report(cluster: Cluster, output: Path | None, quick: bool, progress: Progress) -> str:
    text = page(gather(cluster, quick, progress))
    if output is not None:
        with writing_outside(output, cluster.own_paths()) as sink:
            sink.write(text.encode())
    return text


def page(facts: ReportData) -> str:
    status, maps = facts.status, buckets.cell_maps(facts)
    sections = {
        "Health": health.health(facts),
        "Bytes by rack and host": placement.node_bytes(facts),
        "Locators by node": placement.locator_map(facts),
        "Bucket skew": buckets.skew(facts),
        **({"Spatial cells": tag("div", *maps, class_="maps")} if maps else {}),
        "Risk of loss": health.risk(facts),
    }
    title = f"Cohabit: {Path(status['store']).name}"
    summary = (
        f"{counted(len(status['nodes']), 'node')}, {counted(status['replicas'], 'replica')} of each"
        f" file, {counted(len(status['tables']), 'table')},"
        f" {format_bytes(sum(node['bytes'] for node in status['nodes']))} in all."
        f" {datetime.now(UTC):%Y-%m-%d %H:%M} UTC."
    )
    style = Markup(files("cohabit.report").joinpath("style.css").read_text())
    body = (tag("section", tag("h2", name), content) for name, content in sections.items())
    return document(title, style, tag("h1", title), tag("p", summary), *body)
