"""The collection tasks, and what is due for each meter."""
