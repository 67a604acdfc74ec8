"""From counts to line integrals about a known axis. Each step is a function of arrays, and touches no file."""
