"""Jobs, their records, resuming and dead workers."""
