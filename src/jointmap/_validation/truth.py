"""The true sky on a map's pixels, and how much of it the scan could have shown."""

from collections.abc import Sequence
from dataclasses import dataclass

import ducc0
import numpy as np
from astropy.wcs import WCS
from scipy import sparse, spatial
from scipy.sparse.csgraph import connected_components

from .._base import Array
from .._simulation.draws.skies import TrueSky
from .._sky.healpix import Healpix
from .._sky.patch import Patch
from .._sky.sphere import unit_vectors
from .._timestream import Timestream, take, usable

Grid = Patch | Healpix

_POINTS_PER_BEAM = 12  # the mean over them misses a source's peak by under a third of a percent
_NEIGHBOURS_PIXELS = 1.5  # which takes in the diagonals


@dataclass(frozen=True, eq=False)
class Truth:
    """Arrays have a row for each pixel that a sample fell in, and skies a column each for I, Q and U."""

    grid: Grid
    pixels: Array
    hits: Array
    directions: Array  # unit vectors
    patches: Array  # pixels that no scan links have different numbers
    means: Array
    # The mean of the sky at the sample nearest to each point in the pixel, less the true mean. It is tiny where the
    # samples are dense. Where one line crosses a pixel, it is what no map-maker could know.
    unsampled: Array
    beam_rad: float
    source: Array | None

    @property
    def n_patches(self) -> int:
        return int(self.patches.max()) + 1


def _wcs(patch: Patch) -> WCS:
    """Places come from the header, as a user's would."""
    return WCS(patch.wcs_cards(None))


def _pixels_of(grid: Grid, lon_deg: Array, lat_deg: Array) -> Array:
    """-1 off the grid."""
    if isinstance(grid, Healpix):
        return ducc0.healpix.Healpix_Base(grid.nside, "RING").vec2pix(unit_vectors(lon_deg, lat_deg))
    column, row = np.rint(_wcs(grid).wcs_world2pix(lon_deg, lat_deg, 0)).astype(int)
    inside = (row >= 0) & (row < grid.n_rows) & (column >= 0) & (column < grid.n_columns)
    return np.where(inside, row * grid.n_columns + column, -1)


def _points_within(grid: Grid, pixels: Array, side: int) -> Array:
    """Unit vectors at the centres of each pixel's side x side equal parts: (pixels, parts, 3)."""
    x, y = np.indices((side, side)).reshape(2, -1)
    if isinstance(grid, Healpix):
        coarse, fine = (ducc0.healpix.Healpix_Base(n * grid.nside, "RING") for n in (1, side))
        corners = coarse.pix2xyf(pixels)[:, None] * [side, side, 1]
        return fine.pix2vec(fine.xyf2pix(corners + np.stack([x, y, 0 * x], axis=1)))
    rows, columns = np.divmod(pixels[:, None], grid.n_columns)
    return unit_vectors(*_wcs(grid).wcs_pix2world(columns + (x + 0.5) / side - 0.5, rows + (y + 0.5) / side - 0.5, 0))


def _patches(directions: Array, pixel_rad: float, visits: Sequence[Array]) -> Array:
    """A stretch of one detector's data links the pixels that it visits, and a pixel is linked to its neighbours."""
    neighbours = spatial.KDTree(directions).query_pairs(_NEIGHBOURS_PIXELS * pixel_rad, output_type="ndarray")
    pairs = np.concatenate([neighbours, *(np.stack([own[1:], own[:-1]], axis=1) for own in visits)])
    links = sparse.coo_array((np.ones(len(pairs)), pairs.T), shape=(len(directions),) * 2)
    return connected_components(links, directed=False)[1]


def truth_on(grid: Grid, sky: TrueSky, streams: Sequence[Timestream]) -> Truth:
    """`streams` give the pointing as it was stated, each for one detector in one observation."""
    visits, samples = [], []
    for stream in streams:
        good = usable(stream, whole := slice(0, len(stream.signal)))
        lon, lat = take(stream.lon_deg, whole)[good], take(stream.lat_deg, whole)[good]
        visited = _pixels_of(grid, lon, lat)
        visits.append(visited[visited >= 0])
        samples.append(unit_vectors(lon, lat))
    pixels, hits = np.unique(np.concatenate(visits), return_counts=True)
    points = _points_within(grid, pixels, int(np.ceil(_POINTS_PER_BEAM * grid.pixel_rad / sky.beam_rad)))
    tree = spatial.KDTree(np.concatenate(samples), balanced_tree=False)
    means, sampled = (
        sky.stokes(at.reshape(-1, 3)).reshape(3, len(pixels), -1).mean(axis=2).T
        for at in (points, tree.data[tree.query(points)[1]])
    )
    directions = _points_within(grid, pixels, 1)[:, 0]
    patches = _patches(directions, grid.pixel_rad, [pixels.searchsorted(np.unique(own)) for own in visits])
    return Truth(grid, pixels, hits, directions, patches, means, sampled - means, sky.beam_rad, sky.source)
