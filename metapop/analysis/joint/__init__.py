"""Rest points of the frequencies together with variables, or with an axis and its drift."""
