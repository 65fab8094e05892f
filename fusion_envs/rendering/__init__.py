"""Pictures of both stages. Matplotlib is loaded only when one is drawn."""

from fusion_envs.rendering.video import write_gif
