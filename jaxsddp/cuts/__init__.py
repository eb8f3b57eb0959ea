"""A problem on the device: stacked stages, cut pools, the passes and the sweep that drives them."""
