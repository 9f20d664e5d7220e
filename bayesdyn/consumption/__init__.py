"""How earnings shocks reach consumption: the nonlinear rule of Arellano, Blundell and Bonhomme, and the linear one."""

from bayesdyn.consumption.observed import observed_response

__all__ = ["observed_response"]
