"""Small tools that every other package uses: arrays, kernels, units and progress."""
