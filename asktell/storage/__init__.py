"""The codec and the run file: the only part of the core that does I/O."""
