"""Dated plans for a known demand: lot sizing by MILP and beam search.

Today's order is all that the plan must order in period 1. To follow how it is sized, read:

    store             splits a store into groups of items that can be solved apart
    search            the order of the steps below, the best plan so far, and its bound
    milp              a group's lot-sizing MILP (stated in formulations/dated.py), as a matrix
    delivery_days     the suppliers' days, where the MILP would take too long to choose them
    beam_search       sizes one item's orders in whole packs
    exact_search      the same with nothing left out, which proves one item's plan
    joint_search      sizes several items' orders at once, and picks their days
    fix_and_optimise  runs those on a few items at a time, within the room that the others leave
    verdicts          the status, and why there is no plan if there is none
    results           the figures and the schedule

`items`, `constraints` and `limits` hold what all of these work on.
"""
