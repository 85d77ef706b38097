"""x as a picture in a notebook."""

import base64
import io

import numpy as np

from supersplit.core.fields import Array

_WIDEST = 512  # pixels; a larger picture is thinned, so that the notebook stays small
_SHOWN = 256  # the width on the screen


def picture_html(x: Array) -> str:
    """For an array with two or more axes, its middle slice in grey. Else nothing."""
    if (x := x.squeeze()).ndim < 2:
        return ""
    from matplotlib.image import imsave

    middle = tuple(length // 2 for length in x.shape[:-2])
    if not np.isfinite(shown := x[middle]).all():
        return ""
    stride, png = -(-max(shown.shape) // _WIDEST), io.BytesIO()
    low, high = shown.min(), shown.max()
    imsave(png, shown[::stride, ::stride], low, high, "gray", "png", "upper")
    caption = f"x{list(middle) or ''}, from {low:.4g} (black) to {high:.4g} (white)"
    source = f"data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}"
    style = f"width: {_SHOWN}px; max-height: {2 * _SHOWN}px; image-rendering: pixelated"
    return f'<p><img src="{source}" alt="{caption}" style="{style}"><br>{caption}</p>'
