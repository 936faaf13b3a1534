def write_report(*sources, out=None):
    raise OSError("no report yet")
