"""The render modes."""

from typing import Any

import gymnasium
import numpy as np

from fusion_envs.core.errors import one_of
from fusion_envs.rendering.scene import Scene

RENDER_METADATA: dict[str, Any] = {"render_modes": ["rgb_array", "human"], "render_fps": 2}


class Display:
    """Shows scenes as arrays or in a window."""

    def __init__(self, mode: str | None) -> None:
        if mode is not None:
            one_of("render_mode", mode, RENDER_METADATA["render_modes"])
        self.mode = mode
        self._window: Any = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Display, (self.mode,)  # A copy opens a window of its own.

    def show(self, scene: Scene) -> np.ndarray | None:
        if self.mode is None:
            gymnasium.logger.warn("Nothing is drawn: make the environment with a render_mode.")
            return None
        from fusion_envs.rendering import picture

        if self.mode == "rgb_array":
            return picture.frame(scene)
        from matplotlib import pyplot

        # The user may have closed the window.
        if self._window is None or not pyplot.fignum_exists(self._window.number):
            self._window = pyplot.figure(figsize=picture.INCHES, dpi=picture.DPI)
        self._window.clear()
        picture.draw(self._window, scene)
        pyplot.pause(1 / RENDER_METADATA["render_fps"])
        return None

    def close(self) -> None:
        if self._window is not None:
            from matplotlib import pyplot

            pyplot.close(self._window)
            self._window = None
