"""Pictures of both stages. Matplotlib is loaded only when one is drawn."""

from fusion_envs.rendering.video import check_gif_path, write_gif
