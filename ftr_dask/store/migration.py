"""Models of the formats 1 to 3, as format 4 would have stored them. Only this module knows those.

They have one form for all variables, and one support for every f. Format 1 holds one variable,
format 2 added several, and format 3 the array ``role``, which says what each mode is to each.
"""

import copy
from typing import Any

import numpy as np
import xarray as xr

from ftr_dask.engine.credentials import public_name
from ftr_dask.form.linear import Linear
from ftr_dask.form.one_front import OneFront
from ftr_dask.form.two_states import TwoStates
from ftr_dask.store.containers import Container
from ftr_dask.store.model_writing import DISTANCE_FRONT

_PHI, _LEFT, _RIGHT = 1, 2, 3  # in the array role


def migrated(root: xr.Dataset, container: Container) -> tuple[xr.Dataset, dict[str, np.ndarray]]:
    """The `root` with blocks and each variable's form, and the arrays of the group ``fronts``."""
    attrs = copy.deepcopy(root.attrs)
    names = attrs["names"] = attrs["names"] | {"block": f"{attrs['names']['modes']} block"}
    attrs.setdefault("diagnostics", names["diagnostics"])
    attrs["planar_distances"] = True  # also on the globe, and their f rest on that
    if source := attrs.get("source"):  # which kept a URL's login
        attrs["source"] = public_name(source)
    if family := attrs.get("family"):
        family.setdefault("scales", dict.fromkeys(family["parameters"], "linear"))
    order = root[names["variable"]].values.tolist() if "variables" in attrs else [None]
    each = [attrs["variables"][name] for name in order] if "variables" in attrs else [attrs]
    count = root.sizes[names["mode"]]
    default = _PHI if names["front"] in root else _LEFT
    roles = root[names["role"]].values if "role" in names else np.full(count, default)
    roles = np.broadcast_to(roles, (len(each), count))
    # Modes that are the same to every variable are one block.
    _, numbers = np.unique(roles, axis=1, return_inverse=True)
    numbers, fronts = numbers.ravel(), {}
    for k, own in enumerate(each):
        blocks = {role: int(numbers[roles[k] == role][0]) for role in set(roles[k].tolist())}
        own.update(_form(blocks))
        if own["form"] != Linear.name:
            values = np.atleast_2d(root[names["front"]].values)[k]
            fronts[f"{k}.front"] = np.array([root[names["phi"]].values, values])
        if f"{own['diagnostics']}/distance_front" in container:
            parts = [f"{own['diagnostics']}/distance_{part}" for part in ("support", "front")]
            fronts[f"{k}.{DISTANCE_FRONT}"] = np.array(
                [container.array(part)[...] for part in parts]
            )
        if family and "centres" in family:  # these figures were of a model with no centring
            own.update(dict.fromkeys(filter(lambda key: "cross_validated" in key, own)))
            own["cross_validation"] = {"obstacle": "it could not move runs to a common centre"}
        for key in ("threshold", "family") if own is not attrs else ():
            own.pop(key, None)
    return root.assign({names["block"]: (names["mode"], numbers)}).assign_attrs(attrs), fronts


def _form(blocks: dict[int, int]) -> dict[str, Any]:
    """For a variable with these blocks by role. With no mode of L, q = f(φ); with none of R, L."""
    if _LEFT not in blocks:
        return {"form": OneFront.name, "blocks": {"phi": blocks.get(_PHI)}}
    if _RIGHT not in blocks:
        return {"form": Linear.name, "blocks": {"q": blocks[_LEFT]}}
    named = {"phi": blocks.get(_PHI), "left": blocks[_LEFT], "right": blocks[_RIGHT]}
    return {"form": TwoStates.name, "blocks": named}
