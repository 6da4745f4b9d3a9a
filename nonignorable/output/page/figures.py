"""The page's figures, as images held in the page itself."""

import base64
import io
import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import matplotlib.style
from matplotlib.figure import Figure
from PIL import Image as Pixels

from nonignorable.analysis.by_area import positions
from nonignorable.data.boundaries import Boundaries
from nonignorable.data.units import Units
from nonignorable.models.counts.repeated import Repeated
from nonignorable.output import plots
from nonignorable.output.page.findings import Findings
from nonignorable.output.plots._assumptions import with_tipping_points

# Text stays text, so the browser finds fonts for any script; and the same fits give the same bytes.
_STYLE = {
    "svg.fonttype": "none",
    "svg.hashsalt": "nonignorable",
    "font.sans-serif": ["DejaVu Sans", "Verdana", "Arial"],
}
_PIXELS = re.compile(rb'(?<=xlink:href="data:image/png;base64,)[^"]+')


@dataclass(frozen=True)
class Image:
    """A data URL, and what the figure shows."""

    source: str
    title: str


def draw(found: Findings, boundaries: Boundaries | None) -> dict[str, Image]:
    """Each figure that these findings allow, by the name that the template knows it by."""
    lead, prob, latest = found.fits[found.lead], found.prob, found.plan.latest
    wanted: dict[str, Callable[[], Figure]] = {
        "estimates": partial(plots.estimates, lead, prob=prob, threshold=found.threshold),
        "shrinkage": partial(plots.shrinkage, lead),
    }
    if len(found.fits) > 1:
        wanted["models"] = partial(plots.models, found.fits, prob=prob, areas=list(latest.areas))
    if found.tipping is not None:
        tips = found.tipping.iloc[positions(found.plan.data.areas, list(lead.data.areas))]
        wanted["sensitivity"] = partial(with_tipping_points, lead, found.threshold, tips, prob=prob)
        if "shift" in lead.model.priors:
            wanted["prior"] = partial(plots.prior_posterior, lead)
    if isinstance(latest, Units) and latest.weight is not None:
        wanted["weights"] = partial(plots.weights, latest)
    if timed := [fit for fit in found.fits.values() if isinstance(fit.model, Repeated)]:
        wanted["trends"] = partial(plots.trends, timed[0], prob=prob)
    if found.check is not None and "direct" in found.check.replicated:
        wanted["check"] = partial(plots.predictive_check, found.check)
    if found.residuals is not None:
        wanted["residuals"] = partial(plots.residuals, found.residuals)
    if boundaries is not None:
        mapped = partial(plots.map, boundaries=boundaries, prob=prob)
        judged = partial(mapped, lead, threshold=found.threshold)
        wanted["map"] = partial(mapped, lead)
        wanted["map_doubt"] = partial(judged, show=["uncertainty", "exceedance"])
        if len(found.fits) > 1:
            wanted["map_models"] = partial(mapped, found.fits)
        if found.tipping is not None:
            wanted["map_tipping"] = partial(judged, show="tipping_point")
    return rendered(wanted)


def rendered(wanted: dict[str, Callable[[], Figure]]) -> dict[str, Image]:
    """These figures, drawn."""
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from font")
        warnings.filterwarnings("ignore", "Matplotlib currently does not support")
        warnings.filterwarnings("ignore", "DIAGNOSTICS FAILED")  # The page and the figure say so.
        return {name: _image(make(), name.startswith("map")) for name, make in wanted.items()}


def _image(figure: Figure, shrink: bool) -> Image:
    image = io.BytesIO()
    figure.savefig(image, format="svg", dpi=160, metadata={"Date": None, "Creator": None})
    drawing = _PIXELS.sub(_with_a_palette, image.getvalue()) if shrink else image.getvalue()
    source = "data:image/svg+xml;base64," + base64.b64encode(drawing).decode()
    return Image(source, figure.get_suptitle().replace("\n", " "))


def _with_a_palette(found: re.Match[bytes]) -> bytes:
    """A map's pixels in 256 colours, which takes a quarter of the space."""
    whole, small = base64.b64decode(found[0]), io.BytesIO()
    pixels = Pixels.open(io.BytesIO(whole)).convert("RGBA")
    flat = Pixels.alpha_composite(Pixels.new("RGBA", pixels.size, "white"), pixels).convert("RGB")
    # Pillow's default method would merge the rare colours of the most extreme areas.
    flat.quantize(256, Pixels.Quantize.MAXCOVERAGE).save(small, "png")
    return base64.b64encode(min(whole, small.getvalue(), key=len))
