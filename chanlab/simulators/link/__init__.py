"""Coded links from Sionna's blocks, in which only the channel estimator changes."""
