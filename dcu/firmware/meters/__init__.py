"""Updates of the meters: one task for each meter, and one floor on which they share the line."""
