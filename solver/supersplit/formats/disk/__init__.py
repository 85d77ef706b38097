"""What every reader and writer needs: paths, limits, decoding, a child process and safe writes."""
