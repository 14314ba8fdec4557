"""Updates as JSON and as data frames."""
