"""Parameters, the protocol that every kind of family follows, and the kinds."""
