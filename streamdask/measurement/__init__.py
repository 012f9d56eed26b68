"""What a user holds: mocks, grids, selections and results. This layer wires the others together."""
