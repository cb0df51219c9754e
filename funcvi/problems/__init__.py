"""Statements of problems."""
