"""Reading, downloading and preparing the paper's data sets."""
