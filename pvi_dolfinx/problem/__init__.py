"""What is to be solved: data, formulas and problem files."""
