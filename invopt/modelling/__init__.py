"""What formulations are written with. Nothing here knows a solver or a file."""
