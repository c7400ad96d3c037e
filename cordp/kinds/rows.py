from cordp.kinds.row_sums import AllRows, Rows  # FORWARD

__all__ = ["AllRows", "Rows"]
