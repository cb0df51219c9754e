"""Options and output that several commands share."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

from funcvi.studies.table import Table
from funcvi.support.files import replacing


def count(text: str) -> int:
    """A whole number, which may be written 1e6 or 1,000,000."""
    try:
        value = float(text.replace(",", "") if text[-4:-3] == "," else text)
        if value.is_integer():
            return int(value)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a whole number")


def prepared(folder: Path | None) -> Path | None:
    """Make the output folder now, so that a wrong one is refused before the work."""
    if folder is not None:
        folder.mkdir(parents=True, exist_ok=True)
    return folder


def new_figure(columns: int = 1, rows: int = 1) -> Any:
    from matplotlib.figure import Figure

    return Figure(figsize=(6.4 * columns, 4.4 * rows), layout="constrained")


def save_figure(figure: Any, path: Path) -> None:
    with replacing(path) as temporary:
        figure.savefig(temporary, dpi=130)


def save_table(table: Table, folder: Path, name: str) -> None:
    table.to_csv(folder / f"{name}.csv")
    table.to_markdown(folder / f"{name}.md")
    table.to_latex(folder / f"{name}.tex")
