"""The parts from which the solver's view of a set is composed, and the set's region in a section."""
