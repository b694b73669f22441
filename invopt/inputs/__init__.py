"""From named columns to problems: products, forecasts, stock and sales."""
