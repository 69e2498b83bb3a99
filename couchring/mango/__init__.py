"""Mango: selectors, JSON indexes and the planner that joins the two."""
