"""The command line: arguments and printing, no numerics."""
