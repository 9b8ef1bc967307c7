"""How the native modules are built. It serves setup.py and tests, and is not installed."""
