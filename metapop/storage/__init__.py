"""Results and studies as folders: their files, their report, and replacing them safely."""
