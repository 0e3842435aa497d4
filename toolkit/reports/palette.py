"""The names and colours of labels. Maps are written with them, which should not wait for Matplotlib."""

from colorsys import hsv_to_rgb

import pandas as pd

_FIRST = (
    *("#1f77b4", "#ff7f0e", "#2ca02c", "#d62728", "#9467bd", "#8c564b", "#e377c2", "#bcbd22", "#17becf"),
    *("#aec7e8", "#ffbb78", "#98df8a", "#ff9896", "#c5b0d5", "#c49c94", "#f7b6d2", "#dbdb8d", "#9edae5"),
)
"""The dark and then the light half of Matplotlib's tab20, without its greys, since grey means no label."""


def label_table(noun: str, n_labels: int) -> pd.DataFrame:
    """The `index`, `name` and `color` of labels 1 to `n_labels`."""
    index = range(1, n_labels + 1)
    return pd.DataFrame(
        {"index": index, "name": [f"{noun} {i}" for i in index], "color": map(label_colour, index)}
    )


def label_colour(label: int) -> str:
    """The colour of a label, as "#rrggbb". It depends on the label's index alone."""
    if label <= len(_FIRST):
        return _FIRST[label - 1]
    rgb = hsv_to_rgb(label * 0.618 % 1, 0.5 + 0.2 * (label % 3), 0.6 + 0.3 * (label % 2))
    return f"#{bytes(round(255 * own) for own in rgb).hex()}"
