"""Text, tables and maps as people save them, to arrays."""
