"""Degrees as metres on a plane. The projection is equirectangular, and holds within a city."""

from typing import Any, NamedTuple, Self

import numpy as np

EARTH_RADIUS = 6_371_000.0


class Projection(NamedTuple):
    """In degrees: the corner that becomes (0, 0), and the latitude at which x is true to scale."""

    south: float
    west: float
    middle: float

    @classmethod
    def around(cls, latitude: np.ndarray, longitude: np.ndarray) -> Self:
        """The projection in which these points lie north and east of (0, 0)."""
        west = longitude[_east_of(longitude[0], longitude).argmin()]
        return cls(float(latitude.min()), float(west), float(latitude.mean()))

    def metres(self, latitude: Any, longitude: Any) -> tuple[Any, Any]:
        """x and y, to the millimetre."""
        east = np.radians(_east_of(self.west, longitude)) * np.cos(np.radians(self.middle))
        north = np.radians(np.subtract(latitude, self.south))
        return np.round(EARTH_RADIUS * east, 3), np.round(EARTH_RADIUS * north, 3)


def _east_of(meridian: float, longitude: Any) -> Any:
    """Degrees east of a meridian, the shorter way round, so that a town may span the date line."""
    return (np.subtract(longitude, meridian) + 180) % 360 - 180
