"""Pure functions on arrays: stepping, time bases, searches and conic programmes."""
