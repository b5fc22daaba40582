"""Making a distributed mesh, by partitioning a whole one or by wrapping a DOLFINx mesh."""
