"""The campaign file's section for unknown light."""

from labctl.bench.section import Section


class SourceSettings(Section):
    pass
