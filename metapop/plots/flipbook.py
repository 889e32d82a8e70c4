"""Many frames of one figure, quickly: axes and labels are drawn once, and only what moves is drawn again."""

from collections.abc import Sequence
from typing import Any

from matplotlib.artist import Artist
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image


class Flipbook:
    def __init__(self, figure: Figure, moving: Sequence[Artist]) -> None:
        self._figure, self._moving = figure, moving
        self._canvas: Any = FigureCanvasAgg(figure)
        self._backdrop = None

    def redraw_backdrop(self) -> None:
        """Call it after changing anything that does not move."""
        self._backdrop = None

    def picture(self) -> Image.Image:
        if self._backdrop is None:
            # Transparent rather than hidden, so that the layout leaves room for a moving title.
            alphas = [artist.get_alpha() for artist in self._moving]
            for artist in self._moving:
                artist.set_alpha(0)
            self._canvas.draw()
            self._backdrop = self._canvas.copy_from_bbox(self._figure.bbox)
            for artist, alpha in zip(self._moving, alphas, strict=True):
                artist.set_alpha(alpha)
        self._canvas.restore_region(self._backdrop)
        for artist in self._moving:
            self._figure.draw_artist(artist)
        return Image.frombuffer("RGBA", self._canvas.get_width_height(), self._canvas.buffer_rgba()).convert(
            "RGB"
        )
