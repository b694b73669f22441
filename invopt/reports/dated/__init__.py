"""A dated plan for its buyer: of one item and of a store alike.

`plan` reads the orders out of a result, and `tables` lays them out. `today`, `schedule` and
`warnings` make the buyer's sections, `exports` the files for others, and `description` puts the
whole in order. All that differs between a known and an uncertain demand is in `demand`.
"""
