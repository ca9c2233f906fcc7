"""Breathing phantoms with known motion, and scanners that image them."""

from fourdct.simulate.settings import THORAX
from fourdct.simulate.simulation import simulate_scan

__all__ = ["THORAX", "simulate_scan"]
