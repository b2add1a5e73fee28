"""The paper's experiments: data sets, feature maps, graphs, runs and plots."""
