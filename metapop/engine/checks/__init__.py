"""What the kernels notice, from their flags to the words of an error or a warning."""
