"""A dated store's forecast and stock."""
