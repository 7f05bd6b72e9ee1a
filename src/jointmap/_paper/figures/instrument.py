"""The faulty camera, before and after."""

import numpy as np
from matplotlib.colors import AsinhNorm

from ..._plots.style import panels
from ..mock import Results
from .common import Drawn, letter, rows

_CASES = ("faulty, not fitted", "faulty, fitted", "no faults")


def faulty_camera(camera: Results) -> Drawn:
    figure, (axes,) = panels(1, 3, 2.9, sharex=True, sharey=True)
    maps, (peak, flux, noise) = camera["maps"], camera["scores"].T
    top, half = np.nanmax(maps), camera["pixel_arcmin"] * maps.shape[1] / 2
    scale = AsinhNorm(3 * noise[-1], -top, top)
    for i, (panel, image) in enumerate(zip(axes, maps, strict=True)):
        shown = panel.imshow(image, "RdBu_r", scale, origin="lower", extent=(half, -half, -half, half))
        panel.set_title(f"{letter(i, _CASES[i])}\npeak {peak[i]:.0%}, noise {noise[i]:.2f}")
        panel.set_xlabel("arcmin east")
    axes[0].set_ylabel("arcmin north")
    ticks = [tick for tick in (-100, -10, -1, 0, 1, 10, 100) if abs(tick) < top]
    figure.colorbar(shown, ax=axes, label="white noise of a sample", ticks=ticks, format="%g", shrink=0.8)
    # Rounding can change the path of the search, so the table holds what must be so on any processor.
    return figure, rows(
        case=list(_CASES),
        peak_within_3_percent=np.abs(peak - 1) < 0.03,
        flux_within_3_percent=np.abs(flux - 1) < 0.03,
        noise_within_twice_the_clean=noise < 2 * noise[-1],
    )
