"""The user's function as a graph of operations."""
