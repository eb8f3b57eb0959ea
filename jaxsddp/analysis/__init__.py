"""The choices that make one variant of SDDP, and the record of a run made with them."""
