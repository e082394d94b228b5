"""Many seeded starts, of which the poor ones are dropped early."""
