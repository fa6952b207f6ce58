"""Calibration in every group: the test, the repair and the curves. These see arrays only."""
