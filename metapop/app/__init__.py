"""The browser page. Its packages are the extra `viz`."""
