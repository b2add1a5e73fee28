"""Families of sections, and the problem restricted to one."""
