"""Saves the model commands' figures."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from tickvol.errors import TickvolError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FORMATS = ("png", "svg", "pdf")


def _drawable(path: Path | None) -> Path | None:
    """Refuses, before any work, a plot that could not be drawn."""
    from tickvol_kernels.estimation.extras import MissingExtraError, research

    if path is None:
        return None
    if path.suffix[1:].lower() not in _FORMATS:
        raise TickvolError(f"cannot write {path}: a plot's name ends in .png, .svg or .pdf")
    try:
        research("matplotlib", "plots")
    except MissingExtraError as error:
        raise TickvolError(str(error)) from None
    return path


Plot = Annotated[
    Path | None,
    typer.Option(metavar="FILE", callback=_drawable, help="Draw the result here: .png, .svg or .pdf."),
]


def save_plot(figure: "Figure", path: Path) -> None:
    from tickvol.offline.tables import replacing

    with replacing(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=110)
