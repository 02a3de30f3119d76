"""The public data that petlab's book uses, and its downloader."""

from data_fetch.download import DataUnavailable, fetch, find
from data_fetch.registry import DATA_SETS

__all__ = ["DATA_SETS", "DataUnavailable", "fetch", "find"]
