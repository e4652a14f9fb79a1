"""The former names of equilibrium.py."""

from todkit.runtime.rounding.equilibrium import equilibrate as equilibrate
from todkit.runtime.rounding.equilibrium import equilibrium

resting = equilibrium
