"""The former place of `search.modelling`."""

from todkit.certifier.search.modelling import floats as floats
