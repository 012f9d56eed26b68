"""The age and mass loss of a globular cluster's stellar stream."""
