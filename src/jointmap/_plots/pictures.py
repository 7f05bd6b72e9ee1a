"""Maps, noise spectra and convergence, each drawn on given axes."""

from typing import Any

import numpy as np

from .._base import Array
from .._noise_table import NoiseTable
from .._sky.healpix import Healpix
from .._sky.patch import Patch
from .._sky.pixelization import Labels, Pixelization
from .._sky.sphere import lon_lat_deg, unit_vectors
from .style import COLOURS, literal

_MOST_DETECTORS = 6
_MOST_STRETCHES = 40


def _around(values: Array, grid: Healpix) -> Patch | None:
    """A flat view of a HEALPix map that covers only a small field."""
    seen = np.flatnonzero(np.isfinite(values))
    vectors = unit_vectors(*grid.centres_deg(seen[:: 1 + len(seen) // 100_000]))
    centre = vectors.mean(axis=0)
    if np.linalg.norm(centre) < 0.9:
        return None
    radius_rad = np.linalg.norm(vectors - centre, axis=1).max() + grid.pixel_rad
    lon, lat = lon_lat_deg(centre)
    return Patch(float(lon), float(lat), float(np.degrees(2.2 * radius_rad) * 60 / 500), 500, 500)


def _mollweide(values: Array, grid: Healpix) -> Array:
    y, x = np.mgrid[-1:1:400j, -1:1:800j]
    inside = x**2 + y**2 < 1
    angle = np.arcsin(y[inside])
    lat = np.degrees(np.arcsin((2 * angle + np.sin(2 * angle)) / np.pi))
    image = np.full(x.shape, np.nan)
    image[inside] = values[grid.nearest(-180 * x[inside] / np.cos(angle) % 360, lat)]
    return image


def draw_map(axes: Any, values: Array, grid: Pixelization, title: str, unit: str, colours: str = "viridis") -> None:
    axes.set_title(title)
    if isinstance(grid, Labels):
        axes.plot(grid.labels, values, ".", markersize=3)
        axes.set(xlabel="pixel", ylabel=literal(unit))
        return
    low, high = np.nanpercentile(values, [0.2, 99.8])
    if colours == "RdBu_r":
        low, high = -max(-low, high), max(-low, high)
    patch = grid if isinstance(grid, Patch) else _around(values, grid)
    if patch is None:
        assert isinstance(grid, Healpix)
        image, extent = _mollweide(values, grid), [-2.0, 2.0, -1.0, 1.0]
        turn = np.linspace(0, 2 * np.pi, 200)
        axes.plot(2 * np.cos(turn), np.sin(turn), color="0.5", linewidth=0.5, clip_on=False)
        axes.set_axis_off()
    else:
        image = values
        if patch is not grid:
            image = values[grid.nearest(*patch.centres_deg(np.arange(500 * 500)))].reshape(patch.shape)
        height, width = np.array(patch.shape) * patch.pixel_arcmin / 120
        extent = [width, -width, -height, height]
        axes.set(xlabel=f"degrees east of {patch.lon_deg:.3f}°", ylabel=f"degrees north of {patch.lat_deg:.3f}°")
    shown = axes.imshow(
        image, origin="lower", extent=extent, cmap=colours, vmin=low, vmax=high, interpolation="nearest"
    )
    place = "bottom" if patch is None else "right"
    axes.figure.colorbar(shown, ax=axes, label=literal(unit), shrink=0.8, location=place)


def draw_noise(axes: Any, table: NoiseTable, before: NoiseTable | None, unit: str) -> None:
    def steps(source: NoiseTable, rows: Array, **style: Any) -> Any:
        edges = np.append(source.f_lo_hz[rows], source.f_hi_hz[rows[-1]])
        edges[0] = edges[0] or edges[1] / 10
        return axes.stairs(source.psd[rows], edges, baseline=None, **style)

    names = ["all"] if table.detector is None else list(dict.fromkeys(table.detector.tolist()))
    legend = {}
    for name, colour in zip(names[:_MOST_DETECTORS], COLOURS, strict=False):
        spectra = list(table.spectra_of(name).values())
        for rows in spectra[:: 1 + len(spectra) // _MOST_STRETCHES]:
            steps(table, rows, color=colour, alpha=max(len(spectra) ** -0.5, 0.25), linewidth=1.1)
        legend[literal(name) + f" ({len(spectra)} stretches)" * (len(spectra) > 1)] = axes.plot([], color=colour)[0]
        for rows in before.spectra_of(name).values() if before else ():
            assert before is not None
            legend["data, before the fit"] = steps(before, rows, color="0.2", linestyle=":", linewidth=0.9)
    more = f", {_MOST_DETECTORS} of {len(names)} detectors" * (len(names) > _MOST_DETECTORS)
    axes.set(xscale="log", yscale="log", xlabel="frequency (Hz)", title=f"Noise spectrum{more}")
    axes.set_ylabel(f"PSD ({literal(unit) or 'unit'}² / Hz)")
    # A label that begins with an underscore would be hidden.
    axes.legend(legend.values(), [f" {label}" for label in legend])


def draw_convergence(axes: Any, history: list[dict[str, Any]]) -> None:
    for key, label in (("eta_map", r"map, $\eta_T$"), ("eta_noise", r"noise, $\eta_N$")):
        values = np.array([step[key] or np.nan for step in history], dtype=float)
        axes.plot(np.arange(1, len(history) + 1), values, "o-", label=label)
    for i, step in enumerate(history):
        if i == 0 or step["stage"] != history[i - 1]["stage"]:
            axes.axvline(i + 0.5, color="0.85", linewidth=0.6, zorder=0)
            axes.text(
                i + 0.6,
                0.02,
                step["stage"],
                rotation=90,
                fontsize=7,
                color="0.35",
                transform=axes.get_xaxis_transform(),
            )
    axes.set(xlabel="iteration", ylabel="change in the iteration", title="Convergence")
    axes.locator_params(axis="x", integer=True)
    if any(step["eta_map"] or step["eta_noise"] for step in history):
        axes.set_yscale("log")
    axes.legend(loc="upper right")
