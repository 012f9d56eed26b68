"""A stream file for any cluster, from its phase space, mass and radius."""

from streamdask.prediction.predicted_stream import predict

__all__ = ["predict"]
