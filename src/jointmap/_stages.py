"""Turn the progress of a job's stages into one fraction, which never falls."""

from collections.abc import Mapping

from ._settings import Progress


class Stages:
    def __init__(self, progress: Progress | None, shares: Mapping[str, float]) -> None:
        self._progress, self._shares, self._done = progress, shares, 0.0

    def begin(self, name: str) -> Progress:
        """What is returned takes the stage's own fraction."""
        shares = list(self._shares.values())
        before = sum(shares[: list(self._shares).index(name)])

        def report(what: str, fraction: float) -> None:
            self._done = max(self._done, (before + min(fraction, 1) * self._shares[name]) / sum(shares))
            if self._progress:
                self._progress(what, self._done)

        report(name, 0.0)
        return report
