"""The report: a result as one page of HTML."""
