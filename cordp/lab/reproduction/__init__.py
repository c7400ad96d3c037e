"""The paper's table and figures, and cordp's own, as `cordp reproduce` makes them."""
