"""A breathing thorax with known motion, and scanners that image it."""

from fourdct.simulate.simulation import THORAX, Simulation, simulate_scan

__all__ = ["THORAX", "Simulation", "simulate_scan"]
