"""Cycle items that share limits or a supplier's deliveries.

Limits are met by Lagrangian relaxation (`lagrangian`) and a heuristic that turns its solutions into
a plan (`heuristic`). Deliveries are a joint replenishment problem (`joint_replenishment`).
"""
