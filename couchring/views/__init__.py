"""Collation, indexes, reduce, Mango and the JavaScript workers."""
