"""Designs: nodes, index sets and the matching of rows to them. Tables are built once, on the host."""
