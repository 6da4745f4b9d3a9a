"""Draw the README's pictures: `python scripts/readme_picture.py [estimates] [map]`."""

import sys
from pathlib import Path

import nonignorable as ni


def estimates():
    figure = ni.plots.estimates(ni.fit(ni.models.Shift(), ni.datasets.ncs(), seed=1))
    return figure, "Households reporting a crime, by domain (National Crime Survey, 1975)"


def region():
    made = ni.studies.synthetic_region(seed=1)
    fit = ni.fit(ni.models.Shift(neighbours=made.neighbours), made.data, seed=1)
    shown = {"Respondents only": ni.direct(made.data), "Shift, with neighbours": fit}
    return ni.plots.map(shown, made.boundaries), "A synthetic survey of 80 districts"


if __name__ == "__main__":
    pictures = {"estimates": estimates, "map": region}
    for name in sys.argv[1:] or pictures:
        figure, title = pictures[name]()
        figure.texts[0].set_text(title)
        figure.savefig(Path(__file__).parents[1] / "docs" / "images" / f"{name}.png", dpi=130)
