"""WRF's fire grid, which ends in a strip that holds no data, one atmospheric cell wide."""

from ftr_dask.sources.contents.neighbours import Placed


def valid_part(placed: Placed) -> dict[str, str]:
    """The selection that leaves the strip out."""
    found = {}
    for dim, length in placed.sizes.items():
        if dim.endswith("_subgrid"):
            nodes = placed.group.root.node.length_of(dim.removesuffix("subgrid") + "stag")
            if nodes and not length % nodes:
                found[dim] = f":{length - length // nodes}"
    return found
