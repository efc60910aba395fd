"""Selection of terms in all three formulas at once."""
