"""Channels and accuracy limits, as a plain library."""
