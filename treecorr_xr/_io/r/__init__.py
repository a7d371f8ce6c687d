"""R's objects as datasets, whether they come from a file or, through `r_bridge`, from R."""
