"""The command line. Commands import the numerical libraries when they run, so that help is instant."""

from mpecdemand.cli.main import app

__all__ = ["app"]
