"""Our own files: problem files and result folders."""
