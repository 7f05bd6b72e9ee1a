"""The three kinds of pixelisation."""

from dataclasses import dataclass

from .._base import Array
from .healpix import Healpix
from .patch import Patch


@dataclass(frozen=True, eq=False)
class Labels:
    """Pixels that are only numbers, with no place on the sky."""

    labels: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.labels.shape


Pixelization = Healpix | Patch | Labels
