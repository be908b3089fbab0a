"""The client under its first name. New code imports these from `essop`."""

from essop.client import DEFAULT_URL as DEFAULT_URL
from essop.client import Client, ServiceError, UnreachableError

__all__ = ["Client", "ServiceError", "UnreachableError"]
