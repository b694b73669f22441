"""A dated plan for its buyer: of one item and of a store alike.

`plan` reads the orders out of a result, `tables` lays them out, and `description` puts the whole
in order. All that differs between a known and an uncertain demand is in `demand`.
"""
