"""What a surviving fraction is a fraction of."""

import xarray as xr

from gpurobin.model import Model
from gpurobin.reference.expected import turned_over


def existed(result: xr.Dataset, model: Model) -> xr.DataArray:
    """The particles that are free, held or used.

    A reservoir holds none of those that it gave. One that a wall has converted and converted back
    is the same particle.
    """
    found = result["free"] + result["adsorbed"].clip(0).sum("boundary") + result["consumed"]
    if any(r.on for r in model.reactions) and result.sizes.get("reaction") == len(model.reactions):
        again = xr.apply_ufunc(
            lambda fired: turned_over(model, fired.astype(float)),
            result["fired"],
            input_core_dims=[["reaction"]],
            output_core_dims=[["species"]],
        )
        found = found - again.assign_coords(species=list(model.species))
    return found
