"""Step rules: how far to go within a section."""
