"""Other programs' files, in and out."""

from labctl.api.exporting import Export, export
from labctl.api.importing import import_files

__all__ = ["Export", "export", "import_files"]
