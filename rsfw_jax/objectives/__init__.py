"""Objectives: what users construct, and the models through which the iteration sees them."""
