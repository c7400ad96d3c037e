"""The site's page, for whoever answers for its data. It needs no script, and loads nothing."""
