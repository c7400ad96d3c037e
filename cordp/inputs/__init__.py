"""Users' own data: table files, public bounds, model structures, and results as CSV."""
