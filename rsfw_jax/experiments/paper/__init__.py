"""The experiments of the paper, as run by `rsfw reproduce`."""
