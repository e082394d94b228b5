"""The design problems as cone programmes, and what their multipliers prove."""
