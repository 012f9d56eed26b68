"""Orbits, frames, and the maps between phase space and angle-action coordinates. Functions of arrays."""
