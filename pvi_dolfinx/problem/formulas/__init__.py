"""Formulas: parsing, differentiating, compiling and enclosing them."""
