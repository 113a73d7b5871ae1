"""The bridge from finite element spaces to systems."""
