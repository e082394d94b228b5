"""Linear systems whose matrices vary in time: followed by polynomials, then stepped."""
