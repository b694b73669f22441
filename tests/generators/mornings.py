"""One morning of a replay, as the store that its buyer would have solved."""

import json

import invopt


def order_of_solve(terms, sales, days, today, folder):
    """From the sales before `today`, and the lots that the replay's `days` had then."""
    life, left, lots = terms["shelf_life"], days["stock"][today - 1], []
    for day in reversed(range(today - life + 1, today + terms["lead_time"])):
        units = days["order_quantity"][day]
        if day < today:  # The freshest is left.
            units, left = min(units, left), left - min(units, left)
        arrives = max(day - today, 0) + 1
        lots.append({"quantity": units, "arrives": arrives, "expires": day - today + life})
    sales[:today].to_csv(folder / "till.csv", index=False)
    store = {"formulation": "dated", "sales": "till.csv", "parameters": terms | {"stock": lots}}
    (folder / "store.json").write_text(json.dumps(store))
    return invopt.solve(invopt.load(folder / "store.json")).values["order_today"]
