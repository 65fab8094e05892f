"""Pictures of all stages. Matplotlib is loaded only when one is drawn."""

from fusion_envs.rendering.fonts import fit_fonts, font_with, fonts_for
from fusion_envs.rendering.video import check_gif_path, write_gif
