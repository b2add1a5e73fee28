"""Badly scaled, degenerate problems on composite sets, each built around a known optimum."""
