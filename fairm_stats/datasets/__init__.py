"""The experiments of Li and Zhang's FAIRM paper, with their ground truth."""

from fairm_stats.datasets.simulation import Simulation, simulate

__all__ = ["Simulation", "simulate"]
