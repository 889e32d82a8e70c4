"""Finding a mesh, and refining it until the errors are small."""
