"""From bytes to a grid of cells, and back.

`sources` finds a file's format, and hands it to `delimited` (CSV) or `workbooks`, which give a
`grids.Grid`. `cells` reads the numbers in it. `documents` reads TOML, JSON and YAML.
"""
