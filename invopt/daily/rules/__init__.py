"""Reorder rules for an uncertain demand, and today's order by them.

To follow how today's order is sized, read:

    search        the order of the steps below
    covers        a first plan of how long each order is to last, at the costs of `cycle_costs`
    order_up_to   the rule: its `levels` follow that plan, and `order_sizes` keeps packs and caps
    tuning        shifts those levels, by simulation
    rollout       tries other orders for today, each followed by the rule
    exact         in place of those four where it can be: the `newsvendor`, or `value_iteration`
    measurement   the figures that are reported, from the policy that is returned

`monte_carlo` simulates the `shelf` for all of these, and `figures` keeps its books. They work on
`batches` of `groups` of `uncertain` items, which `items` makes, with their `distributions` and
`limits`. `verdicts` and `bounds` give the status, `cautions` the warnings, and `results` and
`stores` the results. `rule` is what a user keeps, to ask it about other lots.
"""
