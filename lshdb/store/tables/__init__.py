"""Sets as records: members and runs, the view that reads them and the writer that changes them."""
