"""The model of a UFL form, which DOLFINx compiles and assembles."""
