"""DOLFINx Functions, Constants and UFL expressions as data, evaluated at arbitrary points."""
