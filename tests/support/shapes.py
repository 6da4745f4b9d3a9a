"""Synthetic boundaries."""


def squares(corners, crs="EPSG:4326"):
    """Unit squares, from each area's label and south-west corner."""
    import geopandas
    from shapely import box

    shapes = [box(x, y, x + 1, y + 1) for x, y in corners.values()]
    return geopandas.GeoDataFrame({"area": list(corners)}, geometry=shapes, crs=crs)
