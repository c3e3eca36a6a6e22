"""The join of two layers by how their shapes lie to each other."""
