"""Connections to instruments, which never give one question the answer to another."""
