"""The plots, in matplotlib. It is slow to import, so descriptions only name the plots."""
