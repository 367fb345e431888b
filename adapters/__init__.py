"""The outside world: simulators, instruments, frameworks, tables and the command line."""
