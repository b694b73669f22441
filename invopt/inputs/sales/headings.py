"""The roles that the columns of sales records may have."""

from invopt.inputs.schemas import SALES

ROLES = SALES.names
