"""The class of every figure. Only `parts.new_figure` imports it, so matplotlib loads late."""

import io

from matplotlib.figure import Figure


class NotebookFigure(Figure):
    """A notebook shows an ordinary figure only once pyplot has set up its backend."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()
