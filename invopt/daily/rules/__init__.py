"""Reorder rules for an uncertain demand, judged by their long-run average cost.

Today's order is the rule's answer to today's lots: `ReorderPolicy.order`. To follow how it is
sized, read:

    rule             chooses one of the three methods below, and asks it for an order
    newsvendor       exact, where stock lasts one period
    value_iteration  exact, where the states are few
    order_up_to      otherwise: an (s, S) formula for stock that spoils
    tuning           chooses that formula's settings, by the cross-entropy method
    monte_carlo      follows a rule through random demands, to tune, measure and check it
    verdicts         the status, and why there is no rule if there is none
    results          the figures and the schedule
    stores           rules for items that share a supplier or a limit

`uncertain`, `distributions` and `shelf` hold the item that these work on, and `items` makes it.
"""
