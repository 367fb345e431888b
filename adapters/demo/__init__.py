"""The files that `asktell demo` and `asktell init` copy."""
