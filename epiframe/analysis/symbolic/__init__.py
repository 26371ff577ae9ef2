"""Closed forms, by SymPy.

Each has a time limit, and each is checked against the numbers before it is shown.
"""
