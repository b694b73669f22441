"""Checking and explaining answers: simulation, sensitivity, plots, reports and the audit."""
