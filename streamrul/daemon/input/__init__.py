"""From fetched messages to one batch of readings, merged by time."""
