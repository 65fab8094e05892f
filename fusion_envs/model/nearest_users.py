"""A helper for extensions in which providers decide about users."""

from typing import Any

import numpy as np

from fusion_envs.core.errors import whole_number


class NearestUsers:
    """Gives each provider a fixed number of rows, for the nearest users that have a link to it.

    An agent's observation and action need one shape, however many users are near. Make this in
    `prepare`, and keep it for the step's later hooks.

    Args:
        step: The hook's argument.
        rows: How many users a provider sees.
        among: (users,) true for those who may fill a row. None stands for all.

    Attributes:
        users: (providers, rows) the user in each row, the nearest first, or -1 in an empty row.
        is_filled: (providers, rows) true where there is a user.
    """

    def __init__(self, step: Any, rows: int, among: np.ndarray | None = None) -> None:
        users = step.users
        providers = step.providers
        distances = np.hypot(providers.x[:, None] - users.x, providers.y[:, None] - users.y)
        is_seen = users.snr.T > 0
        if among is not None:
            is_seen &= among
        distances[~is_seen] = np.inf

        nearest = np.argsort(distances, axis=1, kind="stable")[:, : whole_number("rows", rows, 1)]
        self.users = np.full((len(providers), rows), -1)
        self.users[:, : nearest.shape[1]] = nearest
        self.is_filled = np.arange(rows) < is_seen.sum(axis=1, keepdims=True)
        self.users[~self.is_filled] = -1

    def gather(self, values: np.ndarray) -> np.ndarray:
        """(providers, rows) from values of the shape (users,) or (users, providers).

        An empty row gets 0.
        """
        values = np.asarray(values)
        if values.ndim == 1:
            return np.where(self.is_filled, values[self.users], 0.0)
        providers = np.arange(len(self.users))[:, None]
        return np.where(self.is_filled, values[self.users, providers], 0.0)

    def scatter(self, by_row: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
        """The way back: a copy of `otherwise`, (users, providers), with the rows' values in it."""
        values = np.array(otherwise, np.float64)
        providers, rows = np.nonzero(self.is_filled)
        values[self.users[providers, rows], providers] = by_row[providers, rows]
        return values
