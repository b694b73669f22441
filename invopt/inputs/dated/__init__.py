"""A dated store's forecast and stock. `store.StoreTables` is the way in."""
