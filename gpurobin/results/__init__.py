"""Results as xarray Datasets and files, whatever made them."""
