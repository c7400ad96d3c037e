"""Studies: joint statistics of the sites' tables, private for each person."""

from cordp.study.site import Site
from cordp.study.study import Study

__all__ = ["Site", "Study"]
