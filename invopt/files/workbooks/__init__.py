"""Spreadsheets: xlsx, xls and ods in, and xlsx out."""
