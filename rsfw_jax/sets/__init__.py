"""The sets that users pass. Each composes its geometry from parts."""
