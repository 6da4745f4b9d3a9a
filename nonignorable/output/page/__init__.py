"""The report in three steps: `plan` chooses fits, `findings` runs them, `page` shows them."""
