"""GE raw data: RDF9 files of the SIGNA PET/MR and Discovery MI. No file from a real scanner has been tried."""

from petlab.io.ge.description import describe
from petlab.io.ge.export import open_export
from petlab.io.ge.pifa import is_pifa, read_pifa
from petlab.io.ge.stored_order import from_stored_order, to_stored_order
from petlab.io.ge.writer import write_export

__all__ = [
    "describe",
    "from_stored_order",
    "is_pifa",
    "open_export",
    "read_pifa",
    "to_stored_order",
    "write_export",
]
