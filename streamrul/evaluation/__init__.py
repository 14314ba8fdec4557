"""Back-tests, their metrics and the report."""
