"""Discovery sets: groups of correlated columns, of which at least one has an effect.

`find_candidates` does all that needs the data, once. `select` then serves any error rate.
"""

from confoundreg.estimation.sets.candidates import Candidates
from confoundreg.estimation.sets.search import find_candidates, list_candidates
from confoundreg.estimation.sets.selection import DiscoverySet, select

__all__ = ["Candidates", "DiscoverySet", "find_candidates", "list_candidates", "select"]
