"""quicklook.png, and report.html: one page that needs no network."""

import base64
import io
import warnings
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from matplotlib.figure import Figure

from .._base import Array
from .._noise_table import NoiseTable
from .._sky.pixelization import Pixelization
from .pictures import draw_convergence, draw_map, draw_noise
from .style import panels, styled


@dataclass(frozen=True)
class Contents:
    layers: dict[str, Array]
    grid: Pixelization
    noise: NoiseTable
    first_noise: NoiseTable | None
    summary: dict[str, Any]

    def stokes(self, name: str) -> Array:
        return self.layers[name].reshape(-1, *self.grid.shape)


def _embedded(figure: Figure) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=130)
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()


def _map_pictures(contents: Contents) -> list[tuple[str, str]]:
    hits = np.where(contents.layers["hits"] > 0, contents.layers["hits"], np.nan)
    shown = [("Hits", hits, "samples", "cividis")]
    for name, title, colours in (
        ("map", "Map", "viridis"),
        ("sigma", "Sigma", "magma"),
        ("null", "Null map", "RdBu_r"),
    ):
        if name in contents.layers:
            layers = contents.stokes(name)
            labels = [f"{title}, {stokes}" for stokes in "IQU"] if len(layers) > 1 else [title]
            shown += [
                (label, layer, contents.summary["unit"], colours) for label, layer in zip(labels, layers, strict=True)
            ]
    pictures = []
    for title, values, unit, colours in [*shown[1:], shown[0]]:
        figure, axes = panels(1, 1, 3.6, 4.6)
        draw_map(axes[0, 0], values, contents.grid, title, unit, colours)
        pictures.append((title, _embedded(figure)))
    return pictures


def write_report(folder: Path, contents: Contents) -> None:
    summary, unit = contents.summary, contents.summary["unit"]
    with styled(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # a name in a script that the font lacks
        figure, axes = panels(1, 2, 3.7, 9.2)
        draw_map(axes[0, 0], contents.stokes("map")[0], contents.grid, "Map", unit)
        draw_noise(axes[0, 1], contents.noise, contents.first_noise, unit)
        figure.savefig(folder / "quicklook.png", dpi=130)

        figure, axes = panels(1, 1, 3.6, 4.6)
        draw_noise(axes[0, 0], contents.noise, contents.first_noise, unit)
        noise = [("Noise spectra, before and after the fit", _embedded(figure))]
        if summary["history"]:
            figure, axes = panels(1, 1, 3.6, 4.6)
            draw_convergence(axes[0, 0], summary["history"])
            noise.append(("Convergence", _embedded(figure)))
        maps = _map_pictures(contents)
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, undefined=jinja2.StrictUndefined)
    environment.filters["number"] = lambda value, digits=4: "n/a" if value is None else f"{value:.{digits}g}"
    environment.filters["count"] = "{:,}".format
    template = environment.from_string(files(__package__).joinpath("report.html.j2").read_text("utf-8"))
    page = template.render(s=summary, maps=maps, noise=noise)
    (folder / "report.html").write_text(page, encoding="utf-8", errors="replace")
