"""Instruments, and functions of them."""
