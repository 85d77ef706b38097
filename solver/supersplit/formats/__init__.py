"""Readers and writers: problem files, arrays, result folders and imports."""
