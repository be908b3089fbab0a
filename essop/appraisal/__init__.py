"""What each of several designs would have been worth over many days."""

from essop.appraisal.findings import Appraisal
from essop.appraisal.running import appraise

__all__ = ["Appraisal", "appraise"]
