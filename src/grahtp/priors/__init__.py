"""What x is like. Each prior is one file; subclass `Prior` to add your own."""

from grahtp.priors.base import Posterior, Prior, Space
from grahtp.priors.sparse import Sparse

NAMED: dict[str, Prior] = {"sparse": Sparse()}

__all__ = ["NAMED", "Posterior", "Prior", "Space", "Sparse"]
