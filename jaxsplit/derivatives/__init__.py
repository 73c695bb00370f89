"""Implicit derivatives of solutions."""
