"""Write an array that is larger than memory."""

from pathlib import Path

import netCDF4
import numpy as np
import xarray as xr

from stbayes.arrays import slabs
from stbayes.io.atomic import replacing
from stbayes.progress import progress

_VALUES_PER_RUN = 2**24


def write_in_runs(array: xr.DataArray, path: Path) -> None:
    """To NetCDF, reading a lazy array a run of its first dimension at a time."""
    length = max(_VALUES_PER_RUN * len(array) // array.size, 1)
    others = [str(name) for name in array.coords if name not in array.dims]
    with replacing(path) as scratch:
        array.coords.to_dataset().reset_coords().to_netcdf(scratch, engine="netcdf4")
        with netCDF4.Dataset(scratch, "a") as file:
            for dim, size in array.sizes.items():
                if dim not in file.dimensions:
                    file.createDimension(str(dim), size)
            dims = tuple(map(str, array.dims))
            variable = file.createVariable(str(array.name), array.dtype, dims, fill_value=np.nan)
            variable.setncatts(array.attrs | ({"coordinates": " ".join(others)} if others else {}))
            for run in progress("Writing", slabs(len(array), length)):
                variable[run] = array[run].to_numpy()
