"""A stream file for any cluster, from its phase space and mass."""
