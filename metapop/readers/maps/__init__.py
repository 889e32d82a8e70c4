"""Maps as people have them, to values on a grid."""
