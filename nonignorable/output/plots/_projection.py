"""Laying outlines on the page: an equal-area projection, with remote areas moved into insets.

shapely and pyproj come with GeoPandas, so they are imported only once there are boundaries.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from matplotlib.path import Path
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from nonignorable.data.boundaries import in_degrees

_GAP = 0.05
"""Areas are apart if this share of the whole map's breadth lies between them."""
_GROWTH = 1.5
"""Areas that lie apart get an inset if they would make the map this many times as large."""
_MOST_INSETS = 6
_WORLDWIDE = 200
"""The span of longitude beyond which no projection about a centre will do."""


@dataclass(frozen=True)
class Layout:
    """Each area's shape on the page, the insets' areas and frames, and what a reader must know."""

    shapes: np.ndarray
    insets: list[tuple[np.ndarray, np.ndarray]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    @property
    def extent(self) -> np.ndarray:
        """Left, bottom, right and top."""
        boxes = np.array([_box(self.shapes), *(frame for _, frame in self.insets)])
        return np.r_[boxes[:, :2].min(axis=0), boxes[:, 2:].max(axis=0)]

    @property
    def breadth(self) -> float:
        return float(_size(self.extent).max())

    def paths(self) -> list[Path]:
        """One path for each area, without the detail that no page could show."""
        import shapely

        simple = shapely.simplify(self.shapes, self.breadth / 4000)
        parts, owners = shapely.get_parts(simple, return_index=True)
        # A hole is left empty only if it runs the other way round from its shell.
        rings, places = shapely.get_rings(shapely.normalize(parts), return_index=True)
        points, ring = shapely.get_coordinates(rings, return_index=True)
        codes = np.full(len(points), Path.LINETO)
        starts = np.flatnonzero(np.diff(ring, prepend=-1))
        codes[starts], codes[starts - 1] = Path.MOVETO, Path.CLOSEPOLY
        cuts = np.flatnonzero(np.diff(owners[places[ring]])) + 1
        return list(map(Path, np.split(points, cuts), np.split(codes, cuts)))


def lay_out(outlines: Any, crs: Any = None) -> Layout:
    """Project a GeoSeries, to `crs` if that is given."""
    degrees = in_degrees(outlines)
    if crs is not None:
        return Layout(_as_asked(degrees, crs))
    if degrees is None:
        note = "The boundaries do not say where on Earth they lie, so they are drawn unprojected."
        return Layout(outlines.to_numpy(), notes=[note])
    method = getattr(outlines.crs.coordinate_operation, "method_name", "")
    # Mercator's, the usual one on the web, makes areas near the poles look more important.
    if outlines.crs.is_projected and ("Mercator" not in method or "Transverse" in method):
        return Layout(outlines.to_numpy())
    shapes = degrees.to_numpy()
    remote = _remote(shapes)
    main = np.setdiff1d(np.arange(len(shapes)), np.concatenate([[], *remote]).astype(int))
    placed = shapes.copy()
    for group in (main, *remote):
        placed[group] = _projected(shapes[group], _projection(shapes[group]))
    if not remote:
        return Layout(placed)
    note = "Framed areas are moved, and are not to scale."
    for group in remote:
        core = _without_specks(placed[group])
        if _size(_box(core)).max() < _size(_box(placed[group])).max() / 2:
            placed[group] = core
            note = "Framed areas are moved, are not to scale, and may lack their smallest islands."
    return Layout(placed, _place_insets(placed, main, remote), [note])


def _as_asked(degrees: Any, crs: Any) -> np.ndarray:
    if degrees is None:
        raise ValueError("crs needs boundaries that state their own coordinate system.")
    try:
        placed = degrees.to_crs(crs).to_numpy()
    except RuntimeError as error:
        raise ValueError(f"crs must be a projection, such as 'EPSG:5070', not {crs!r}.") from error
    if not np.isfinite(_points(placed)).all():
        raise ValueError(f"The projection {crs!r} cannot show all of the areas.")
    return placed


def _points(shapes: np.ndarray) -> np.ndarray:
    import shapely

    return shapely.get_coordinates(shapes)


def _box(shapes: np.ndarray) -> np.ndarray:
    import shapely

    return shapely.total_bounds(shapes)


def _size(box: np.ndarray) -> np.ndarray:
    return box[2:] - box[:2]


def _projection(shapes: np.ndarray) -> tuple[Any, float | None]:
    """Lambert's azimuthal projection and its central longitude, or else Equal Earth and None."""
    import pyproj

    longitudes, latitudes = _points(shapes).T
    around = np.unique(longitudes % 360)
    # The map is cut at the widest gap in longitude, which need not be the date line.
    gaps = np.diff(around, append=around[0] + 360)
    if 360 - gaps.max() > _WORLDWIDE:
        return pyproj.Proj(proj="eqearth", ellps="WGS84"), None
    centre = float(around[gaps.argmax()] + gaps.max() / 2) % 360 - 180
    middle = float(latitudes.min() + latitudes.max()) / 2
    return pyproj.Proj(proj="laea", lon_0=centre, lat_0=middle, ellps="WGS84"), centre


def _projected(shapes: np.ndarray, projection: tuple[Any, float | None]) -> np.ndarray:
    import shapely

    project, centre = projection
    if centre is not None:
        shapes = shapely.transform(
            shapes, lambda xy: xy - np.outer(np.round((xy[:, 0] - centre) / 360), [360, 0])
        )
    # A long border along a parallel must bend with it.
    shapes = shapely.segmentize(shapes, 1.0)
    return shapely.transform(shapes, lambda xy: np.column_stack(project(*xy.T)))


def _groups(shapes: np.ndarray) -> list[np.ndarray]:
    """The areas that lie together on the globe, the most numerous first."""
    import shapely

    points, owners = shapely.get_coordinates(shapes, return_index=True)
    east, north = np.radians(points).T
    globe = np.column_stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east)])
    globe = np.column_stack([globe, np.sin(north)])
    step = _GAP * np.linalg.norm(np.ptp(globe, axis=0)) / 3
    cells, cell = np.unique(np.round(globe / step), axis=0, return_inverse=True)
    near = KDTree(cells).query_pairs(3, output_type="ndarray")
    ends = np.vstack([near, np.column_stack([cell, len(cells) + owners])]).T
    nodes = len(cells) + len(shapes)
    links = sparse.coo_array((np.ones(ends.shape[1]), tuple(ends)), shape=(nodes, nodes))
    found = connected_components(links, directed=False)[1][len(cells) :]
    return sorted((np.flatnonzero(found == g) for g in np.unique(found)), key=len, reverse=True)


def _remote(shapes: np.ndarray) -> list[np.ndarray]:
    """The groups of areas that would leave the rest too small to read."""
    main, *others = _groups(shapes)
    if not others or len(main) < 0.75 * len(shapes):
        return []
    project, centre = _projection(shapes[main])
    if centre is None:
        return []
    points = [np.column_stack(project(*_points(shapes[group]).T)) for group in (main, *others)]
    room = [np.ptp(np.vstack([points[0], own]), axis=0).prod() for own in points]
    remote = [g for g, size in zip(others, room[1:], strict=True) if size > _GROWTH * room[0]]
    return remote if len(remote) <= _MOST_INSETS else []


def _without_specks(shapes: np.ndarray) -> np.ndarray:
    """Each area's largest part, and its others that are a thousandth of the whole or more."""
    import shapely

    parts, owners = shapely.get_parts(shapes, return_index=True)
    sizes, largest = shapely.area(parts), np.zeros(len(shapes))
    np.maximum.at(largest, owners, sizes)
    kept = (sizes >= sizes.sum() / 1000) | (sizes == largest[owners])
    return shapely.multipolygons(parts[kept], indices=owners[kept])


def _place_insets(
    shapes: np.ndarray, main: np.ndarray, remote: list[np.ndarray]
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Move each remote group into a row at the foot of the map, as high as there is room."""
    import shapely

    box = _box(shapes[main])
    breadth = _size(box).max()
    margin, most = 0.012 * breadth, breadth * min(0.24, 0.9 / len(remote))
    edge = _points(shapely.segmentize(shapes[main], margin))
    left, placed = box[0], []
    for group in sorted(remote, key=lambda group: -_size(_box(shapes[group])).max()):
        own = _box(shapes[group])
        scale = np.clip(_size(own).max(), most / 2.5, most) / _size(own).max()
        width, height = scale * _size(own) + 2 * margin
        over = edge[np.abs(edge[:, 0] - left - width / 2) < width / 2 + margin, 1]
        placed.append((group, own, scale, left, width, height, over.min(initial=np.inf)))
        left += width + margin
    bottom = min(box[1], *(top - margin - height for *_, height, top in placed))
    insets = []
    for group, own, scale, left, width, height, _ in placed:
        offset = np.array([left, bottom]) + margin - scale * own[:2]
        shapes[group] = shapely.transform(shapes[group], lambda xy, s=scale, o=offset: s * xy + o)
        insets.append((group, np.array([left, bottom, left + width, bottom + height])))
    return insets
