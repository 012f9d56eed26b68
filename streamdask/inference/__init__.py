"""From counts of stars and a grid to the age and the rate. Functions of arrays."""
