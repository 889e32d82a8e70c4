"""Each process has a file or a folder here. Nothing imports them: `scenario/base/process.py` lists them."""
