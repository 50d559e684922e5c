"""Speed, memory and statistical checks that take too long for the test suite. Run with `make bench`."""
