"""How the native modules are built. setup.py and the sanitizer tests use it; it is not installed."""
