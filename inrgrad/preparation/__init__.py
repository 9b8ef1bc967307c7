"""Steps between raw images and line integrals in a trusted geometry. Nothing here reads files."""
