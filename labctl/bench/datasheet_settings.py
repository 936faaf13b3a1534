"""The campaign file's sections for the data sheet's steps."""

from labctl.bench.section import Section


class DatasheetSettings(Section):
    pass
