"""A breathing thorax with known motion, and scanners that image it."""

from fourdct.simulate.simulation import Simulation, simulate_scan

__all__ = ["Simulation", "simulate_scan"]
