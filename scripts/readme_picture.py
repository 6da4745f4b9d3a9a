"""Draw the README's picture: `python scripts/readme_picture.py`."""

from pathlib import Path

import nonignorable as ni

if __name__ == "__main__":
    figure = ni.plots.estimates(ni.fit(ni.models.Shift(), ni.datasets.ncs(), seed=1))
    figure.texts[0].set_text(
        "Households reporting a crime, by domain (National Crime Survey, 1975)"
    )
    figure.savefig(Path(__file__).parents[1] / "docs" / "images" / "estimates.png", dpi=130)
