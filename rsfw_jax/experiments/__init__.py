"""The paper's data sets, feature map and graph, and plots of sweeps. The modules beneath are private."""

from rsfw_jax.experiments.bands import band, plot_band
from rsfw_jax.experiments.data.catalogue import DataError
from rsfw_jax.experiments.data.datasets import load_covertype, load_higgs
from rsfw_jax.experiments.data.features import RandomFourierFeatures
from rsfw_jax.experiments.data.graphs import knn_laplacian

__all__ = [
    "DataError",
    "RandomFourierFeatures",
    "band",
    "knn_laplacian",
    "load_covertype",
    "load_higgs",
    "plot_band",
]
