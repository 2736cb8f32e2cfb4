"""From the steps' blocks to the figures of a page, within its size."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import zip_longest
from pathlib import Path
from typing import Any

from ..core.blocks import Block
from ..core.details import DETAIL_BYTES, VoxelDetails
from .maps import Spaces
from .sources import Source, by_step, leader

PAGE_BYTES = 12_500_000  # For figures. The rest of 15 MB is for underlays, text and scripts.
_RESERVED = 0.3  # The share that is kept for what a click on a voxel shows.
_MOST_ROWS = 500
SECTIONS = {
    "quality": "Quality",
    "design": "Design",
    "results": "Results",
    "comparison": "Model comparison",
    "audit": "Audit",
}


@dataclass
class Figure:
    """`kind` names the script that draws `content`. `left_out` counts maps for which there was no room."""

    kind: str
    title: str
    caption: str
    content: dict[str, Any] = field(default_factory=dict)
    tables: Sequence[Mapping[str, Any]] = ()
    details: Path | None = None
    left_out: int = 0

    @property
    def size(self) -> int:
        """Its bytes in the page, at most."""
        cells = sum(len(row) * 40 + 5 * len(str(row)) for table in self.tables for row in table["rows"])
        return len(script_json(self.content)) + cells + 2 * len(self.caption) + 600


@dataclass
class Layout:
    """Per section, step and fork: its figures.

    `left_out` names the steps of which some found no room, and `aside` those that start folded.
    """

    sections: dict[str, dict[str, dict[str, list[Figure]]]]
    left_out: list[str]
    aside: set[str]


def script_json(content: object) -> str:
    """JSON that can stand inside a script element, whatever names it holds."""
    return json.dumps(content, separators=(",", ":")).replace("<", "\\u003c")


def lay_out(sources: Sequence[Source], spaces: Spaces, own: Sequence[Block] = ()) -> Layout:
    """Every step's first fork comes before any second one, so a large sweep crowds out only its own forks."""
    first = leader(sources)
    forks = by_step(sources, first)
    room, left_out = PAGE_BYTES * (1 - _RESERVED), []
    made: dict[str, list[tuple[str, Figure]]] = {"": [(b.section, _figure(b.as_json())) for b in own]}
    seen: set[tuple[str, str]] = set()
    for turn in zip_longest(*forks.values()):
        waiting = [source for source in turn if source]
        for place, source in enumerate(waiting):
            blocks = source.blocks() if room > 10_000 else []
            left_out += [source.name] * (room <= 10_000)
            # Maps come last, and leave the other steps of this turn their share.
            share = room / max(1, sum(bool(other.files("model")) for other in waiting[place:]) + 0.5)
            figures = {}
            for index, block in sorted(enumerate(blocks), key=lambda pair: _has_maps(pair[1])):
                if not _has_maps(block):
                    if (key := (source.step, json.dumps(block))) in seen:
                        continue
                    seen.add(key)
                figure = _viewer(block, source.folder, spaces, share) if _has_maps(block) else _figure(block)
                if figure and (size := figure.size) <= room:
                    figures[index], room, share = (block["section"], figure), room - size, share - size
                else:
                    left_out.append(source.name)
            made[source.name] = [figures[index] for index in sorted(figures)]
    _add_details([figure for pairs in made.values() for _, figure in pairs], room + PAGE_BYTES * _RESERVED)
    sections: dict[str, dict[str, dict[str, list[Figure]]]] = {section: {} for section in SECTIONS}
    for step, name in [*((fork.step, fork.name) for group in forks.values() for fork in group), ("", "")]:
        for section, figure in made[name]:
            sections[section].setdefault(step, {}).setdefault(name, []).append(figure)
    aside = {source.name for source in sources if source.files("model") and source is not first}
    return Layout({name: steps for name, steps in sections.items() if steps}, list(dict.fromkeys(left_out)), aside)


def _has_maps(block: Mapping[str, Any]) -> bool:
    return block["type"] in ("Map", "Viewer")


def _figure(block: dict[str, Any]) -> Figure:
    if block["type"] == "Table":
        return Figure("Table", block["title"], block["caption"], tables=[_table(block) | {"caption": ""}])
    return Figure(block["type"], block["title"], block["caption"], block)


def _table(block: Mapping[str, Any]) -> dict[str, Any]:
    return {**block, "rows": block["rows"][:_MOST_ROWS], "more": max(0, len(block["rows"]) - _MOST_ROWS)}


def _viewer(block: Mapping[str, Any], folder: Path, spaces: Spaces, room: float) -> Figure | None:
    """A `Map` is a viewer of one map."""
    maps = block.get("maps", [{**block, "caption": ""}])
    layers, tables = [], [_table(table) for table in block.get("tables", ())]
    for index, one in enumerate(maps):
        layer = spaces.layer(one, folder)
        room -= Figure("", "", "", layer, tables[index : index + 1]).size
        if room < 0:
            break
        layers.append(layer)
    if not layers:
        return None
    details = folder / block["details"] if block.get("details") else None
    about = (block["title"], block["caption"], {"layers": layers}, tables[: len(layers)])
    return Figure("Viewer", *about, details, len(maps) - len(layers))


def _add_details(figures: Sequence[Figure], room: float) -> None:
    wanting = [(figure, figure.details) for figure in figures if figure.details]
    for index, (figure, path) in enumerate(wanting):
        details = VoxelDetails.load(path).packed(min(DETAIL_BYTES, room / (len(wanting) - index)))
        figure.content["details"] = details
        room -= len(script_json(details))
