"""The experiments of Li and Zhang's FAIRM paper, with their ground truth."""

from fairm_stats.datasets.mnist import ColorMNIST, color_mnist
from fairm_stats.datasets.oracles import population_fairm
from fairm_stats.datasets.simulation import Simulation, simulate

__all__ = ["ColorMNIST", "Simulation", "color_mnist", "population_fairm", "simulate"]
